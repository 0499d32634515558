#include "interpose/credentials.h"

#include <grp.h>
#include <unistd.h>

#include "interpose/calls.h"
#include "os/credentials.h"

static bool concerns_our_threads(void)
{
    return !thread_inside && !signals_in_vfork_child();
}

/* glibc repeats the call in our threads, which must start from the same credentials. */
static long change_all_threads(const struct shape *shape, void *function, long a, long b, long c)
{
    const long args[CALL_ARGS] = {a, b, c};
    uint64_t saved_mask;
    long result;

    if (!concerns_our_threads())
        return shape_call(shape, function, args);
    saved_mask = credentials_begin_change();
    credentials_share(false);
    result = shape_call(shape, function, args);
    /* A forked child's first fault handler is a thread of which glibc knows nothing. */
    credentials_share(shape->parts[0].kind != PART_END);
    credentials_end_change(saved_mask);
    return result;
}

#define WRAP_CHANGE(name, ...)                                                                     \
    WRAPPER(long, name, long a, long b, long c)                                                    \
    {                                                                                              \
        static const struct shape shape = SHAPE(__VA_ARGS__);                                      \
                                                                                                   \
        return change_all_threads(&shape, NEXT(name), a, b, c);                                    \
    }

WRAP_CHANGE(setuid, NOTHING)
WRAP_CHANGE(seteuid, NOTHING)
WRAP_CHANGE(setreuid, NOTHING)
WRAP_CHANGE(setresuid, NOTHING)
WRAP_CHANGE(setgid, NOTHING)
WRAP_CHANGE(setegid, NOTHING)
WRAP_CHANGE(setregid, NOTHING)
WRAP_CHANGE(setresgid, NOTHING)
WRAP_CHANGE(setgroups, IN_ARRAY(1, 0, gid_t))

/*
 * The kernel's own calls change one thread. Ours follow the main thread. Any other may be acting
 * for a single client, and may end while the rest of the program keeps its privileges.
 */
static long follow(long result, bool with_groups)
{
    uint64_t saved_mask;

    if ((int)result < 0 || !concerns_our_threads() ||
        sys_certain(SYS_gettid) != sys_certain(SYS_getpid))
        return result;
    saved_mask = credentials_begin_change();
    credentials_share(with_groups);
    credentials_end_change(saved_mask);
    return result;
}

/* It asks the name service first, which may take long, so signals stay as they are meanwhile. */
WRAPPER(int, initgroups, const char *user, gid_t group)
{
    follow(0, false);
    return (int)follow(NEXT(initgroups)(user, group), true);
}

WRAPPER(long, capset, long header, long data)
{
    static struct next next = {.name = "capset"};
    const long args[CALL_ARGS] = {header, data};

    return follow(shape_call(calls_shape(SYS_capset), next_address(&next), args), false);
}

bool credentials_dispatch(long number, const long args[CALL_ARGS], long *result)
{
    switch (number) {
    case SYS_capset:
    case SYS_setgid:
    case SYS_setgroups:
    case SYS_setregid:
    case SYS_setresgid:
    case SYS_setresuid:
    case SYS_setreuid:
    case SYS_setuid:
        *result = follow(shape_syscall(calls_shape(number), number, args), number == SYS_setgroups);
        return true;
    default:
        return false;
    }
}
