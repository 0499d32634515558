/* Defining a function that stands in for one of libc's. */
#pragma once

#include <errno.h>

#include "engine/signals/signals.h"
#include "interpose/next.h"
#include "os/sys.h"
#include "os/thread.h"
#include "vm/hold.h"

/*
 * WRAPPER(int, listen, int fd, int backlog) { ... } exports `listen`. In C it is wrap_listen, so
 * that the renaming and inlining in libc's headers leave it alone.
 */
#define WRAPPER(type, name, ...)                                                                   \
    EXPORT type wrap_##name(__VA_ARGS__) __asm__(#name);                                           \
    type wrap_##name(__VA_ARGS__)

#define WRAPPER_ALIAS(name, target)                                                                \
    EXPORT extern __typeof__(wrap_##target) wrap_##name __asm__(#name)                             \
        __attribute__((alias(#target)))

/* On x86-64 and arm64 this type can call any function of up to six integers or pointers. */
#define CALL_ARGS 6
typedef long any_function(long, ...);

static inline long call_any(void *function, const long args[CALL_ARGS])
{
    return ((any_function *)function)(args[0], args[1], args[2], args[3], args[4], args[5]);
}

static inline bool wrap_holds(void)
{
    return hold_is_needed() && !thread_inside;
}

static inline bool wrap_signals(void)
{
    return signals_installed() && !thread_inside;
}

/* From the kernel's way of reporting an error to libc's. */
static inline long libc_result(long result)
{
    if (!sys_failed(result))
        return result;
    errno = (int)-result;
    return -1;
}
