#include "interpose/descriptors.h"

#include <fcntl.h>
#include <linux/close_range.h>
#include <unistd.h>

#include "arch/calls.h"
#include "interpose/shape.h"
#include "os/fd.h"
#include "runtime/switch.h"

static bool is_ours(int fd)
{
    return fd >= 0 && !thread_inside && fd_next_ours((unsigned)fd) == fd;
}

static int not_open(void)
{
    return (int)libc_result(-EBADF);
}

static void vacate(int fd)
{
    if (!is_ours(fd))
        return;
    /* A vfork child cannot move it for its parent, and must serve no fault once it is gone. */
    if (signals_in_vfork_child())
        runtime_note_unseen_io("a vfork child that takes over libtier's descriptor");
    else
        runtime_vacate_fd(fd);
}

WRAPPER(int, close, int fd)
{
    return is_ours(fd) ? not_open() : NEXT(close)(fd);
}
WRAPPER_ALIAS(__close, close);

WRAPPER(int, dup, int fd)
{
    return is_ours(fd) ? not_open() : NEXT(dup)(fd);
}

WRAPPER(int, dup2, int fd, int target)
{
    if (is_ours(fd))
        return not_open();
    vacate(target);
    return NEXT(dup2)(fd, target);
}
WRAPPER_ALIAS(__dup2, dup2);

WRAPPER(int, dup3, int fd, int target, int flags)
{
    if (fd != target && is_ours(fd))
        return not_open();
    vacate(target);
    return NEXT(dup3)(fd, target, flags);
}

static bool takes_pointer(int command)
{
    return command != F_GETFD && command != F_SETFD && command != F_GETFL && command != F_SETFL &&
           command != F_DUPFD && command != F_DUPFD_CLOEXEC;
}

static void vacate_for_fcntl(int command, long argument)
{
    if ((command == F_DUPFD || command == F_DUPFD_CLOEXEC) && !signals_in_vfork_child())
        vacate((int)argument);
}

WRAPPER(int, fcntl, int fd, int command, long argument)
{
    static const struct shape shape = SHAPE(OUT(2));

    if (is_ours(fd))
        return not_open();
    vacate_for_fcntl(command, argument);
    if (!takes_pointer(command))
        return NEXT(fcntl)(fd, command, argument);
    return (int)shape_call(&shape, NEXT(fcntl), (const long[CALL_ARGS]){fd, command, argument});
}
WRAPPER_ALIAS(fcntl64, fcntl);
WRAPPER_ALIAS(__fcntl, fcntl);

static long close_around_ours(unsigned first, unsigned last, unsigned flags)
{
    if (first > last || (flags & CLOSE_RANGE_CLOEXEC))
        return sys_certain(SYS_close_range, first, last, flags);
    for (int ours; (ours = fd_next_ours(first)) >= 0 && (unsigned)ours <= last;) {
        long error =
            (unsigned)ours > first ? sys_certain(SYS_close_range, first, ours - 1, flags) : 0;

        if (error)
            return error;
        first = (unsigned)ours + 1;
    }
    /* With nothing left to close, the kernel must still check the flags and act on them. */
    return first <= last ? sys_certain(SYS_close_range, first, last, flags)
                         : sys_certain(SYS_close_range, ~0U, ~0U, flags);
}

WRAPPER(int, close_range, unsigned first, unsigned last, int flags)
{
    return thread_inside ? NEXT(close_range)(first, last, flags)
                         : (int)libc_result(close_around_ours(first, last, (unsigned)flags));
}

WRAPPER(void, closefrom, int lowest)
{
    int first = lowest > 0 ? lowest : 0;

    for (int ours; !thread_inside && (ours = fd_next_ours((unsigned)first)) >= 0; first = ours + 1)
        if (ours > first && sys_certain(SYS_close_range, first, ours - 1, 0) < 0)
            for (int fd = first; fd < ours; fd++)
                sys_certain(SYS_close, fd);
    NEXT(closefrom)(first);
}

bool descriptors_dispatch(long number, const long args[CALL_ARGS], long *result)
{
    switch (number) {
    case SYS_close_range:
        *result = close_around_ours((unsigned)args[0], (unsigned)args[1], (unsigned)args[2]);
        return true;
    case SYS_dup2:
    case SYS_dup3:
        if (!is_ours((int)args[0]))
            vacate((int)args[1]);
        break;
    case SYS_fcntl:
        vacate_for_fcntl((int)args[1], args[2]);
        break;
    case SYS_close:
    case SYS_dup:
        break;
    default:
        return false;
    }
    *result = -EBADF;
    return is_ours((int)args[0]);
}
