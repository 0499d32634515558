#include "interpose/process.h"

#include <linux/nsfs.h>
#include <linux/sched.h>
#include <pty.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "arch/calls.h"
#include "background/loop.h"
#include "interpose/limits.h"
#include "interpose/shape.h"
#include "os/log.h"
#include "os/solitude.h"
#include "runtime/fork.h"
#include "runtime/orphan.h"
#include "runtime/switch.h"
#include "vm/vm.h"

/* clone() is told where a stack ends, but not its size. This is the usual limit. */
#define CLONE_STACK_BYTES (8 * MIB)

WRAPPER(long, __register_atfork, long prepare, long parent, long child, long owner)
{
    static struct next next = {.name = "__register_atfork"};

    fork_register();
    return ((any_function *)next_address(&next))(prepare, parent, child, owner);
}

/* Around those of libc's functions that fork and run the handlers. */
static void begin_libc_fork(void)
{
    fork_register();
    thread_pause_starts();
}

static void end_libc_fork(bool in_child)
{
    int saved_errno = errno;

    thread_allow_starts(in_child);
    if (in_child)
        fork_settle();
    errno = saved_errno;
}

static pid_t try_fork(void)
{
    pid_t child;

    begin_libc_fork();
    child = NEXT(fork)();
    end_libc_fork(child == 0);
    return child;
}

WRAPPER(pid_t, fork, void)
{
    pid_t child = try_fork();

    return child < 0 && errno == EAGAIN && limits_yield_tasks() ? try_fork() : child;
}
WRAPPER_ALIAS(__fork, fork);

WRAPPER(int, daemon, int keep_directory, int keep_streams)
{
    long before = sys_certain(SYS_getpid);
    int result;

    begin_libc_fork();
    result = NEXT(daemon)(keep_directory, keep_streams);
    end_libc_fork(sys_certain(SYS_getpid) != before);
    return result;
}

WRAPPER(pid_t, forkpty, int *terminal, char *name, const struct termios *modes,
        const struct winsize *size)
{
    struct winsize copy = size ? *size : (struct winsize){0}; /* the kernel reads this one */
    pid_t child;

    begin_libc_fork();
    child = NEXT(forkpty)(terminal, name, modes, size ? &copy : NULL);
    end_libc_fork(child == 0);
    return child;
}

static void finish_fork(bool in_child)
{
    int saved_errno = errno;

    if (in_child)
        fork_child();
    else
        fork_parent();
    thread_allow_starts(in_child);
    errno = saved_errno;
}

static void prepare_clone(uint64_t flags)
{
    char error[SETTINGS_ERROR_BYTES];

    /* The child would close and replace the descriptors through which its parent serves faults. */
    if (flags & CLONE_FILES) {
        log_warn_once("tiering stops: another process is to share this one's descriptors");
        if (runtime_off(error) < 0)
            log_warn("%s", error);
    }
    thread_pause_starts();
    fork_prepare();
}

/* Nothing settles after the forks below: libc may be in no state to start a thread. */
WRAPPER(pid_t, _Fork, void)
{
    pid_t child;

    prepare_clone(0);
    child = NEXT(_Fork)();
    finish_fork(child == 0);
    return child;
}

/* The kernel writes these while we hold every lock, or in a child that is not served yet. */
static void pin_ids(uint64_t flags, const void *pidfd, const void *parent_tid,
                    const void *child_tid)
{
    if (flags & CLONE_PIDFD)
        vm_pin(pidfd, sizeof(int));
    if (flags & CLONE_PARENT_SETTID)
        vm_pin(parent_tid, sizeof(pid_t));
    if (flags & (CLONE_CHILD_SETTID | CLONE_CHILD_CLEARTID))
        vm_pin(child_tid, sizeof(pid_t));
}

static void pin_stack_below(uintptr_t top)
{
    if (top > CLONE_STACK_BYTES && hold_is_managed((void *)(top - 1)))
        vm_pin((void *)(top - CLONE_STACK_BYTES), CLONE_STACK_BYTES);
}

struct start {
    int (*function)(void *);
    void *argument;
    bool shares_memory;
};

static int start_child(void *argument)
{
    const struct start *start = argument;
    int status;

    if (start->shares_memory) {
        signals_vfork_child();
        orphan_start_standby();
        status = start->function(start->argument);
        orphan_end_standby();
        return status;
    }
    finish_fork(true);
    status = start->function(start->argument);
    /* A return ends this thread only, and ours would keep the process alive. */
    if (thread_own_count())
        sys_certain(SYS_exit_group, status);
    return status;
}

WRAPPER(int, clone, int (*function)(void *), void *stack, int flags, void *argument,
        pid_t *parent_tid, void *tls, pid_t *child_tid)
{
    struct start start = {function, argument, flags & CLONE_VM};
    bool like_vfork = (flags & (CLONE_VFORK | CLONE_SIGHAND | CLONE_SETTLS)) == CLONE_VFORK;
    struct hold hold;
    int child;

    if (!thread_inside) {
        pin_stack_below((uintptr_t)stack);
        pin_ids((unsigned)flags, parent_tid, parent_tid, child_tid);
    }
    if (!thread_inside && start.shares_memory && !like_vfork)
        solitude_end();
    if (thread_inside || !function || (start.shares_memory && !like_vfork))
        return NEXT(clone)(function, stack, flags, argument, parent_tid, tls, child_tid);
    if (start.shares_memory) {
        orphan_prepare();
        hold_begin(&hold);
        child = NEXT(clone)(start_child, stack, flags, &start, parent_tid, tls, child_tid);
        if (child > 0)
            orphan_finish();
        signals_vfork_parent();
        hold_end(&hold);
    } else {
        prepare_clone((unsigned)flags);
        child = NEXT(clone)(start_child, stack, flags, &start, parent_tid, tls, child_tid);
        finish_fork(false);
    }
    return child;
}

/* Ends the holds that the child leaves behind when it execs. It is not on the stack they share. */
static __thread struct hold vfork_hold;

void before_vfork(void)
{
    orphan_prepare();
    hold_begin(&vfork_hold);
}

long after_vfork(long result)
{
    if (result == 0) {
        signals_vfork_child();
        orphan_start_standby();
    } else {
        if (result > 0)
            orphan_finish();
        signals_vfork_parent();
        hold_end(&vfork_hold);
    }
    return libc_result(result);
}

static long raw_fork(long number, uint64_t flags, const long args[CALL_ARGS])
{
    long child;

    prepare_clone(flags);
    child = sys_certain(number, args[0], args[1], args[2], args[3], args[4]);
    finish_fork(child == 0);
    return child;
}

/* Takes a copy of the arguments, since no fault can be served during the fork. */
static bool dispatch_clone3(const void *given, size_t bytes, long *result)
{
    union {
        struct clone_args args;
        char room[SMALL_BYTES];
    } copy = {.room = {0}};

    if (bytes < CLONE_ARGS_SIZE_VER0 || bytes > sizeof(copy) || !user_read(&copy, given, bytes))
        return false;
    pin_ids(copy.args.flags, (void *)copy.args.pidfd, (void *)copy.args.parent_tid,
            (void *)copy.args.child_tid);
    if (copy.args.set_tid)
        vm_pin((void *)copy.args.set_tid, SMALL_BYTES);
    if (copy.args.stack)
        vm_pin((void *)copy.args.stack, copy.args.stack_size);
    if (copy.args.flags & CLONE_VM)
        solitude_end();
    if (copy.args.stack || (copy.args.flags & CLONE_VM))
        return false;
    *result = raw_fork(SYS_clone3, copy.args.flags, (long[CALL_ARGS]){(long)&copy, (long)bytes});
    return true;
}

/* Whether the kernel grants this unshare or setns only to a process with a single thread. */
static bool needs_single_thread(long number, int first, int second)
{
    if (number == SYS_unshare)
        return first & (CLONE_NEWUSER | CLONE_THREAD | CLONE_SIGHAND | CLONE_VM);
    if (!second)
        second = (int)sys(SYS_ioctl, first, NS_GET_NSTYPE);
    return second > 0 && (second & (CLONE_NEWUSER | CLONE_NEWNS | CLONE_NEWTIME));
}

static long change_namespaces(long number, int first, int second)
{
    long result = sys_certain(number, first, second);

    if ((result != -EINVAL && result != -EUSERS) || thread_inside ||
        !needs_single_thread(number, first, second))
        return result;
    if (!signals_in_vfork_child())
        return runtime_call_alone(number, first, second, result);
    return orphan_end_standby() ? sys_certain(number, first, second) : result;
}

WRAPPER(int, unshare, int flags)
{
    return (int)libc_result(change_namespaces(SYS_unshare, flags, 0));
}

WRAPPER(int, setns, int fd, int kinds)
{
    return (int)libc_result(change_namespaces(SYS_setns, fd, kinds));
}

/* A child on another stack does not return here, so nothing can be done for it. */
bool process_dispatch(long number, const long args[CALL_ARGS], long *result)
{
    if (number == SYS_unshare || number == SYS_setns) {
        *result = change_namespaces(number, (int)args[0], (int)args[1]);
        return true;
    }
    if (number == SYS_clone3)
        return dispatch_clone3((const void *)args[0], (size_t)args[1], result);
    if (number == SYS_clone) {
        pin_stack_below((uintptr_t)args[1]);
        pin_ids((uint64_t)args[0], (void *)args[2], (void *)args[2],
                (void *)args[CPU_CLONE_CHILD_ID_ARG]);
        if (args[0] & CLONE_VM)
            solitude_end();
        if (args[1] || (args[0] & CLONE_VM))
            return false;
    } else if (number != SYS_fork) {
        return false;
    }
    *result = raw_fork(number, number == SYS_clone ? (uint64_t)args[0] : 0, args);
    return true;
}

/* A server is worth a control socket, however small it is. */
WRAPPER(int, listen, int fd, int backlog)
{
    int result = NEXT(listen)(fd, backlog);

    if (result == 0 && !thread_inside && !signals_in_vfork_child())
        background_start();
    return result;
}
