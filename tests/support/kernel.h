/* Every system call of the core passes through kernel.c. */
#pragma once

#include <stdbool.h>

/* If set, sees each call first, with its second argument. A nonzero result replaces the call. */
extern long (*intercept_call)(long number, long request, const void *caller);
