/* Arguments whose layout depends on a request, and that point to more memory. */
#pragma once

#include <linux/aio_abi.h>
#include <linux/filter.h>
#include <spawn.h>

#include "interpose/user.h"

void request_hold_ioctl(struct user *user, unsigned request, const void *argument);
void request_hold_socket_option(struct user *user, int level, int name, const void *value);
void request_hold_filter(struct user *user, const struct sock_fprog *filter);
void request_hold_spawn_actions(struct user *user, const posix_spawn_file_actions_t *actions);

/* For the operations in which the kernel writes to a word and cannot wait for a fault. */
void request_hold_futex(struct user *user, int operation, void *word, void *second_word);

/* Pins the buffers, which the kernel uses after io_submit has returned. */
void request_hold_iocbs(struct user *user, const struct iocb *const *blocks, size_t count);
