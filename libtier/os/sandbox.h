/*
 * The seccomp filters that the program has installed since it started.
 *
 * A filter is written for the program's own system calls, and may kill the process for one of
 * libtier's. So each is copied, and run on our calls before they are made. One that it would answer
 * with a signal fails with EPERM instead, which the callers can deal with.
 */
#pragma once

#include <linux/filter.h>

#include "os/base.h"

struct sandbox_filter;

/* NULL without memory. A NULL `steps` stands for SECCOMP_MODE_STRICT. */
struct sandbox_filter *sandbox_copy(const struct sock_filter *steps, unsigned count);

/* Whether the filter refuses, in any way, a call without which no hidden page can be served. */
bool sandbox_prevents_tiering(const struct sandbox_filter *filter);

/* Call the first before the kernel gets the filter, and the second if it has refused it. */
void sandbox_add(struct sandbox_filter *filter);
void sandbox_revoke(struct sandbox_filter *filter);

bool sandbox_kills(long number, const long args[6]);

/* The same for the calls that pthread_create makes. */
bool sandbox_kills_new_threads(void);
