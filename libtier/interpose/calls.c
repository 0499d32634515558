#include "interpose/calls.h"

#include <linux/aio_abi.h>
#include <linux/futex.h>
#include <linux/prctl.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/sem.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <unistd.h>

#include "arch/calls.h"

/* Newer than the headers of Debian 12. Calls as recent as these have one number on every CPU. */
#ifndef SYS_statmount
#define SYS_statmount 457
#define SYS_listmount 458
#define SYS_lsm_get_self_attr 459
#define SYS_lsm_set_self_attr 460
#endif
#ifndef SYS_setxattrat
#define SYS_setxattrat 463
#define SYS_getxattrat 464
#define SYS_listxattrat 465
#endif
#ifndef SYS_listns
#define SYS_listns 470
#endif

#define LIBC WRAP_SHAPED
#define BOTH WRAP_SHAPED
#define BUSY_LIBC WRAP_BUSY
#define BUSY_BOTH WRAP_BUSY
#define SENDS_LIBC WRAP_SENDING
#define SENDS_BOTH WRAP_SENDING
#define TRIED_BOTH WRAP_TRIED
#define KERNEL(name, ...)
#include "interpose/calls.def"
#undef LIBC
#undef BOTH
#undef BUSY_LIBC
#undef BUSY_BOTH
#undef SENDS_LIBC
#undef SENDS_BOTH
#undef TRIED_BOTH
#undef KERNEL

const struct shape *calls_shape(long number)
{
    static const struct shape unknown = SHAPE(ANY(0), ANY(1), ANY(2), ANY(3), ANY(4), ANY(5));

    switch (number) {
#define LIBC(name, ...)
#define BOTH KERNEL
#define BUSY_LIBC LIBC
#define BUSY_BOTH KERNEL
#define SENDS_LIBC LIBC
#define SENDS_BOTH KERNEL
#define TRIED_BOTH KERNEL
#define KERNEL(name, ...)                                                                          \
    case SYS_##name: {                                                                             \
        static const struct shape shape = SHAPE(__VA_ARGS__);                                      \
        return &shape;                                                                             \
    }
#include "interpose/calls.def"
    default:
        return &unknown;
    }
}

/* The rest take more arguments than a shape has. */

WRAPPER(long, __recvfrom_chk, int fd, void *buffer, size_t bytes, size_t capacity, int flags,
        void *address, void *address_bytes)
{
    static struct next overflow = {.name = "__chk_fail"};

    if (bytes > capacity)
        ((void (*)(void))next_address(&overflow))();
    return wrap_recvfrom(fd, (long)buffer, (long)bytes, flags, (long)address, (long)address_bytes);
}

/*
 * Passes a list that ends in NULL to `exec` as an array, and then what follows the list, if asked.
 */
static long exec_list(__typeof__(wrap_execve) *exec, const char *path, const char *first,
                      va_list *rest, bool has_environment)
{
    const char **array;
    size_t count = 0;
    va_list counting;

    va_copy(counting, *rest);
    for (const char *next = first; next; next = va_arg(counting, const char *))
        count++;
    va_end(counting);
    array = alloca((count + 1) * sizeof(*array));
    array[0] = first;
    for (size_t i = 1; i <= count; i++)
        array[i] = va_arg(*rest, const char *);
    return exec((long)path, (long)array, has_environment ? va_arg(*rest, long) : 0, 0, 0, 0);
}

#define WRAP_EXEC_LIST(name, exec, has_environment)                                                \
    WRAPPER(long, name, const char *path, const char *first, ...)                                  \
    {                                                                                              \
        va_list rest;                                                                              \
        long result;                                                                               \
                                                                                                   \
        va_start(rest, first);                                                                     \
        result = exec_list(exec, path, first, &rest, has_environment);                             \
        va_end(rest);                                                                              \
        return result;                                                                             \
    }

WRAP_EXEC_LIST(execl, wrap_execv, false)
WRAP_EXEC_LIST(execlp, wrap_execvp, false)
WRAP_EXEC_LIST(execle, wrap_execve, true)
