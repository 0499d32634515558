/*
 * glibc has changed the arguments or the meaning of a few functions that we wrap, and keeps the old
 * function under an old version of the symbol. Each version needs a wrapper that calls its own.
 * arch/ has a glibc.map that gives the usual wrappers the default version. A program that links
 * libtier.a is new, so only the shared library has this file.
 */
#include <dlfcn.h>
#include <pthread.h>

#include "arch/cpu.h"
#include "interpose/async.h"
#include "interpose/shape.h"
#include "interpose/threads.h"

#define VERSIONED(function, version, c_name)                                                       \
    EXPORT long c_name(long a, long b, long c, long d, long e, long f);                            \
    __asm__(".symver " #c_name ", " #function "@" version ", remove");                             \
    long c_name(long a, long b, long c, long d, long e, long f)

#define NEXT_VERSION(function, version)                                                            \
    ({                                                                                             \
        static void *_Atomic address_;                                                             \
                                                                                                   \
        if (!address_)                                                                             \
            address_ = dlvsym(RTLD_NEXT, #function, version);                                      \
        (void *)address_;                                                                          \
    })

#define WRAP_OLD(function, version, ...)                                                           \
    VERSIONED(function, version, old_##function)                                                   \
    {                                                                                              \
        static const struct shape shape = SHAPE(__VA_ARGS__);                                      \
        const long args[CALL_ARGS] = {a, b, c, d, e, f};                                           \
                                                                                                   \
        return shape_call(&shape, NEXT_VERSION(function, version), args);                          \
    }

/* For a version that is the same function as the default, and had its home in another library. */
#define WRAP_SAME(function, version)                                                               \
    long default_##function(long, long, long, long, long, long) __asm__(#function);                \
    VERSIONED(function, version, same_##function)                                                  \
    {                                                                                              \
        return default_##function(a, b, c, d, e, f);                                               \
    }

#define FIRST CPU_FIRST_GLIBC

WRAP_OLD(glob, FIRST, PATH(0))
WRAP_OLD(glob64, FIRST, PATH(0))

/* The others changed before glibc 2.17. */
#if CPU_FIRST_GLIBC_MINOR < 17

/* The old condition variable is a pointer to a new one, which libc allocates. */
WRAP_OLD(pthread_cond_broadcast, FIRST, NOTHING)
WRAP_OLD(pthread_cond_destroy, FIRST, NOTHING)
WRAP_OLD(pthread_cond_signal, FIRST, NOTHING)
WRAP_OLD(pthread_cond_timedwait, FIRST, OUT_ONE(1, pthread_mutex_t), IN(2))
WRAP_OLD(pthread_cond_wait, FIRST, OUT_ONE(1, pthread_mutex_t))

WRAP_OLD(realpath, FIRST, PATH(0), ANY(1))
WRAP_OLD(posix_spawn, FIRST, PATH(1), SPAWN_ACTIONS(2), IN(3), STRINGS(4), STRINGS(5), OUT(0), EXEC,
         SPAWN)
WRAP_OLD(posix_spawnp, FIRST, PATH(1), SPAWN_ACTIONS(2), IN(3), STRINGS(4), STRINGS(5), OUT(0),
         ENVIRON, EXEC, SPAWN)

/* These had no argument for the size of the set. */
WRAP_OLD(pthread_getaffinity_np, "GLIBC_2.3.3", OUT(1))
WRAP_OLD(pthread_setaffinity_np, "GLIBC_2.3.3", IN(1))
WRAP_OLD(sched_getaffinity, "GLIBC_2.3.3", OUT(1))
WRAP_OLD(sched_setaffinity, "GLIBC_2.3.3", IN(1))
WRAP_SAME(pthread_getaffinity_np, "GLIBC_2.3.4")
WRAP_SAME(pthread_setaffinity_np, "GLIBC_2.3.4")

/* A timer was an int. */
WRAP_OLD(timer_gettime, FIRST, OUT(1))
WRAP_OLD(timer_settime, FIRST, IN(2), OUT(3))
WRAP_SAME(timer_create, "GLIBC_2.3.3")
WRAP_SAME(timer_gettime, "GLIBC_2.3.3")
WRAP_SAME(timer_settime, "GLIBC_2.3.3")

VERSIONED(timer_create, FIRST, old_timer_create)
{
    (void)d, (void)e, (void)f;
    return threads_create_timer(NEXT_VERSION(timer_create, FIRST), (clockid_t)a, (void *)b,
                                (void *)c);
}

#define WRAP_OLD_LIST(function)                                                                    \
    VERSIONED(function, FIRST, old_##function)                                                     \
    {                                                                                              \
        async_pin_list((int)a, (void *)b, (int)c, (void *)d);                                      \
        return call_any(NEXT_VERSION(function, FIRST), (const long[]){a, b, c, d, e, f});          \
    }

WRAP_OLD_LIST(lio_listio)
WRAP_OLD_LIST(lio_listio64)
WRAP_SAME(lio_listio, "GLIBC_2.4")
WRAP_SAME(lio_listio64, "GLIBC_2.4")

#endif
