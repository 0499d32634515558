/* The calls with which a program restricts itself: sandboxes, limits and real-time scheduling. */
#pragma once

#include <pthread.h>

#include "interpose/wrap.h"

/* For syscall(). False if `number` is none of them. The result is as libc gives it. */
bool limits_dispatch(long number, const long args[CALL_ARGS], long *result);

/* Before pthread_create. */
void limits_note_attributes(const pthread_attr_t *attributes);

/* After the kernel has refused the program a task. True if ours have made way for another try. */
bool limits_yield_tasks(void);
