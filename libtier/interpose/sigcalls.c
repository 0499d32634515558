/* libc's signal functions, on top of the actions and the mask that the program sees. */
#include "interpose/sigcalls.h"

#include "engine/signals/mask.h"
#include "engine/signals/spare_stack.h"
#include "interpose/shape.h"
#include "interpose/stacks.h"
#include "interpose/start_image.h"
#include "runtime/switch.h"

/* Several of these functions are obsolete, and programs still call them. */
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

/* The two signals that libc keeps for itself, and lets no program block or handle. */
#define LIBC_SIGNALS (signals_bit(__SIGRTMIN) | signals_bit(__SIGRTMIN + 1))

/* A mask survives exec. signals_install() cannot see it, since it runs under a mask of ours. */
__attribute__((constructor)) static void adopt_inherited_mask(void)
{
    if (signals_installed())
        mask_adopt();
}

static bool is_among(int number, uint64_t mask)
{
    return number >= 1 && number < NSIG && (signals_bit(number) & mask);
}

static bool is_virtual(int number)
{
    return is_among(number, MASK_FAULTS) && wrap_signals();
}

/*
 * A Go library that dlopen brings in sets this handler, with every signal masked, before it starts
 * a thread or maps its heap. Wrapping dlopen would be too late, since constructors run inside it.
 */
static void stand_down_for_go(int number, const struct sigaction *action)
{
    const uint64_t among_all = signals_bit(SIGHUP) | signals_bit(SIGURG) | signals_bit(SIGSYS);

    if (number != SIGSEGV || !action || !(action->sa_flags & SA_ONSTACK) ||
        (mask_of(&action->sa_mask) & among_all) != among_all || !image_any_has_note("Go"))
        return;
    spare_stack_reveal();
    runtime_note_unseen_io("a Go library");
}

WRAPPER(int, sigaction, int number, const struct sigaction *action, struct sigaction *old)
{
    struct sigaction before;
    int error;

    if (!wrap_signals())
        return NEXT(sigaction)(number, action, old);
    stand_down_for_go(number, action);
    error = signals_set_action(number, action, &before);
    if (!error && old)
        *old = before;
    return (int)libc_result(error);
}
WRAPPER_ALIAS(__sigaction, sigaction);

static sighandler_t set_handler(int number, sighandler_t handler, int flags, uint64_t mask)
{
    struct sigaction action = {.sa_handler = handler, .sa_flags = flags}, old;

    mask_store(&action.sa_mask, mask);
    if (libc_result(handler == SIG_ERR ? -EINVAL : signals_set_action(number, &action, &old)) < 0)
        return SIG_ERR;
    return old.sa_handler;
}

WRAPPER(sighandler_t, signal, int number, sighandler_t handler)
{
    return is_virtual(number) ? set_handler(number, handler, SA_RESTART, signals_bit(number))
                              : signals_handler_for_program(number, NEXT(signal)(number, handler));
}
WRAPPER_ALIAS(bsd_signal, signal);
WRAPPER_ALIAS(ssignal, signal);

WRAPPER(sighandler_t, sysv_signal, int number, sighandler_t handler)
{
    return is_virtual(number)
               ? set_handler(number, handler, (int)(SA_RESETHAND | SA_NODEFER), 0)
               : signals_handler_for_program(number, NEXT(sysv_signal)(number, handler));
}
WRAPPER_ALIAS(__sysv_signal, sysv_signal);

WRAPPER(int, sigignore, int number)
{
    if (!is_virtual(number))
        return NEXT(sigignore)(number);
    return set_handler(number, SIG_IGN, 0, 0) == SIG_ERR ? -1 : 0;
}

WRAPPER(sighandler_t, sigset, int number, sighandler_t handler)
{
    struct sigaction old;
    uint64_t was_blocked;

    if (!is_virtual(number))
        return signals_handler_for_program(number, NEXT(sigset)(number, handler));
    if (handler == SIG_HOLD)
        signals_set_action(number, NULL, &old);
    else
        old.sa_handler = set_handler(number, handler, 0, 0);
    was_blocked = mask_change(handler == SIG_HOLD ? SIG_BLOCK : SIG_UNBLOCK, signals_bit(number));
    return was_blocked & signals_bit(number) ? SIG_HOLD : old.sa_handler;
}

WRAPPER(int, siginterrupt, int number, int interrupts)
{
    struct sigaction action;

    if (!is_virtual(number))
        return NEXT(siginterrupt)(number, interrupts);
    signals_set_action(number, NULL, &action);
    action.sa_flags = interrupts ? action.sa_flags & ~SA_RESTART : action.sa_flags | SA_RESTART;
    return (int)libc_result(signals_set_action(number, &action, NULL));
}

static long change_mask(int how, const uint64_t *mask, void *old)
{
    uint64_t before;

    if (mask && how != SIG_BLOCK && how != SIG_UNBLOCK && how != SIG_SETMASK)
        return -EINVAL;
    before = mask ? mask_change(how, *mask) : mask_change(SIG_BLOCK, 0);
    return old && !user_write(old, &before, sizeof(before)) ? -EFAULT : 0;
}

static long change_set(int how, const sigset_t *set, sigset_t *old)
{
    uint64_t mask = set ? mask_of(set) & ~LIBC_SIGNALS : 0;

    return change_mask(how, set ? &mask : NULL, old);
}

WRAPPER(int, pthread_sigmask, int how, const sigset_t *set, sigset_t *old)
{
    return wrap_signals() ? (int)-change_set(how, set, old) : NEXT(pthread_sigmask)(how, set, old);
}

WRAPPER(int, sigprocmask, int how, const sigset_t *set, sigset_t *old)
{
    return wrap_signals() ? (int)libc_result(change_set(how, set, old))
                          : NEXT(sigprocmask)(how, set, old);
}

WRAPPER(int, sighold, int number)
{
    if (!is_virtual(number))
        return NEXT(sighold)(number);
    mask_change(SIG_BLOCK, signals_bit(number));
    return 0;
}

WRAPPER(int, sigrelse, int number)
{
    if (!is_virtual(number))
        return NEXT(sigrelse)(number);
    mask_change(SIG_UNBLOCK, signals_bit(number));
    return 0;
}

WRAPPER(int, sigblock, int mask)
{
    return wrap_signals() ? (int)mask_change(SIG_BLOCK, (unsigned)mask & ~LIBC_SIGNALS)
                          : NEXT(sigblock)(mask);
}

WRAPPER(int, sigsetmask, int mask)
{
    return wrap_signals() ? (int)mask_change(SIG_SETMASK, (unsigned)mask & ~LIBC_SIGNALS)
                          : NEXT(sigsetmask)(mask);
}

WRAPPER(int, siggetmask, void)
{
    return wrap_sigblock(0);
}

static long get_pending(void *set)
{
    uint64_t pending = 0;

    sys_certain(SYS_rt_sigpending, &pending, sizeof(pending));
    pending |= mask_deferred();
    return user_write(set, &pending, sizeof(pending)) ? 0 : -EFAULT;
}

WRAPPER(int, sigpending, sigset_t *set)
{
    return wrap_signals() ? (int)libc_result(get_pending(set)) : NEXT(sigpending)(set);
}

/* Returns the number of a deferred signal that is in `set`, a negative errno, or 0 for none. */
static int take_deferred(const sigset_t *set, siginfo_t *info)
{
    uint64_t wanted;
    siginfo_t taken;

    if (!wrap_signals() || !mask_deferred() || !user_read(&wanted, set, sizeof(wanted)) ||
        !mask_take_deferred(wanted, &taken))
        return 0;
    return info && !user_write(info, &taken, sizeof(taken)) ? -EFAULT : taken.si_signo;
}

WRAPPER(int, sigtimedwait, const sigset_t *set, siginfo_t *info, const struct timespec *timeout)
{
    static const struct shape shape = SHAPE(IN(0), OUT(1), IN(2));
    int taken = take_deferred(set, info);

    if (taken)
        return (int)libc_result(taken);
    return (int)shape_call(&shape, NEXT(sigtimedwait),
                           (const long[CALL_ARGS]){(long)set, (long)info, (long)timeout});
}

WRAPPER(int, sigwaitinfo, const sigset_t *set, siginfo_t *info)
{
    return wrap_sigtimedwait(set, info, NULL);
}

WRAPPER(int, sigwait, const sigset_t *set, int *number)
{
    static const struct shape shape = SHAPE(IN(0));
    int taken = take_deferred(set, NULL);

    if (!taken)
        return (int)shape_call(&shape, NEXT(sigwait),
                               (const long[CALL_ARGS]){(long)set, (long)number});
    *number = taken;
    return 0;
}

struct kernel_action {
    sighandler_t handler;
    unsigned long flags;
    void (*restorer)(void);
    uint64_t mask;
};

static long set_kernel_action(int number, const struct kernel_action *wanted,
                              struct kernel_action *old)
{
    struct sigaction action = {0}, before;
    struct kernel_action copy = {0};
    int error;

    if (wanted && !user_read(&copy, wanted, sizeof(copy)))
        return -EFAULT;
    action.sa_handler = copy.handler;
    action.sa_flags = (int)copy.flags;
    mask_store(&action.sa_mask, copy.mask);
    error = signals_set_action(number, wanted ? &action : NULL, &before);
    if (error || !old)
        return error;
    copy = (struct kernel_action){before.sa_handler, (unsigned)before.sa_flags, before.sa_restorer,
                                  mask_of(&before.sa_mask)};
    return user_write(old, &copy, sizeof(copy)) ? 0 : -EFAULT;
}

static long change_kernel_mask(int how, const uint64_t *set, uint64_t *old)
{
    uint64_t mask;

    if (set && !user_read(&mask, set, sizeof(mask)))
        return -EFAULT;
    return change_mask(how, set ? &mask : NULL, old);
}

bool sigcalls_dispatch(long number, const long args[CALL_ARGS], long *result)
{
    const long mask_bytes = sizeof(uint64_t);

    if (number == SYS_sigaltstack) {
        *result = stacks_set_alternate((stack_t *)args[0], (stack_t *)args[1]);
        return true;
    }
    if (!signals_installed())
        return false;
    if (number == SYS_rt_sigaction && args[3] == mask_bytes &&
        !is_among((int)args[0], LIBC_SIGNALS))
        *result = set_kernel_action((int)args[0], (void *)args[1], (void *)args[2]);
    else if (number == SYS_rt_sigprocmask && args[3] == mask_bytes)
        *result = change_kernel_mask((int)args[0], (void *)args[1], (void *)args[2]);
    else if (number == SYS_rt_sigpending && args[1] == mask_bytes)
        *result = get_pending((void *)args[0]);
    else if (number == SYS_rt_sigtimedwait && args[3] == mask_bytes)
        return (*result = take_deferred((void *)args[0], (void *)args[1])) != 0;
    else
        return false;
    return true;
}
