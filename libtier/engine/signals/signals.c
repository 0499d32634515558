#include "engine/signals/signals.h"

#include <errno.h>
#include <stdatomic.h>
#include <string.h>

#include "engine/signals/mask.h"
#include "engine/signals/spare_stack.h"
#include "os/sys.h"
#include "os/thread.h"
#include "space/mapping.h"

#define ACTION_VERSIONS 16

struct action {
    void *handler;
    uint64_t mask;
    int flags;
};

/*
 * What the program has set for one of the two signals. A change fills the next version and then
 * publishes it, so there is no lock for a handler to wait on or for a fork to leave taken.
 */
static struct disposition {
    struct action versions[ACTION_VERSIONS];
    atomic_uint claimed;
    atomic_uint current;
} dispositions[2];

/* For each other signal, the part of MASK_VIRTUAL that the program put in its sa_mask. */
static _Atomic uint64_t handler_masks[NSIG];

/* For each other signal, the program's SA_ONSTACK handler. The kernel has on_other_signal(). */
static signal_handler *_Atomic stack_handlers[NSIG];

/* Whether SA_SIGINFO was added for that. Without it, arm64 passes a handler no context. */
static atomic_bool info_is_ours[NSIG];

/* On a thread of ours: whether it can take a fault. */
static __thread bool takes_faults;

static __thread struct {
    bool active;
    uint64_t parent_note;
    struct action actions[2];
} vfork_child;

HOT_DATA static _Atomic(signals_fault_handler *) fault_handler;
static long (*stack_watcher)(const struct call *);

/* libc's, because debuggers and unwinders know its way of returning from a handler. */
static int real_sigaction(int number, const struct sigaction *action, struct sigaction *old)
{
    int saved_errno = errno;
    int result;

    thread_inside++;
    result = sigaction(number, action, old) == 0 ? 0 : -errno;
    thread_inside--;
    errno = saved_errno;
    return result;
}

/* Returns the program's action, after replacing it if `action` is given. */
static struct action exchange_action(int number, const struct action *action)
{
    struct disposition *disposition = &dispositions[number == SIGBUS];
    unsigned version;

    if (vfork_child.active) {
        struct action old = vfork_child.actions[number == SIGBUS];

        if (action)
            vfork_child.actions[number == SIGBUS] = *action;
        return old;
    }
    if (!action)
        return disposition->versions[disposition->current];
    version = ++disposition->claimed % ACTION_VERSIONS;
    disposition->versions[version] = *action;
    return disposition->versions[atomic_exchange(&disposition->current, version)];
}

static bool is_fault(const siginfo_t *info)
{
    return info->si_code > 0 && !(info->si_signo == SIGBUS && info->si_code == BUS_MCEERR_AO);
}

/* The signal arrives again as this handler returns, so a core dump shows the real crash. */
static void die_on_return(const siginfo_t *info)
{
    const uint64_t default_action[4] = {0};

    if (!is_fault(info) && sys_certain(SYS_getpid) == 1)
        return; /* init is immune to what it has no handler for */
    sys_certain(SYS_rt_sigaction, info->si_signo, default_action, NULL, sizeof(uint64_t));
    mask_resend(info);
}

static bool is_function(const void *handler)
{
    return handler != SIG_DFL && handler != SIG_IGN;
}

/* Does what the kernel does around a handler. */
static void run_program_handler(int number, siginfo_t *info, void *argument)
{
    ucontext_t *context = argument;
    struct action action = exchange_action(number, NULL);
    uint64_t interrupted = mask_of(&context->uc_sigmask);
    uint64_t mask = interrupted | action.mask;
    uint64_t note = mask_note;

    if (!is_function(action.handler)) {
        mask_resend(info); /* another thread has just changed it */
        return;
    }
    if (action.flags & SA_RESETHAND)
        exchange_action(number, &(struct action){SIG_DFL, action.mask, action.flags});
    if (!(action.flags & SA_NODEFER))
        mask |= signals_bit(number);
    /* A siglongjmp to a mask that has the marker too would leave a changed note in force. */
    if (!(interrupted & MASK_MARKER))
        mask_note = mask & MASK_VIRTUAL;
    mask = mask_for_kernel(mask);
    sys_certain(SYS_rt_sigprocmask, SIG_SETMASK, &mask, NULL, sizeof(mask));

    spare_stack_call((signal_handler *)action.handler, number, info, context);

    mask = ~UINT64_C(0);
    sys_certain(SYS_rt_sigprocmask, SIG_SETMASK, &mask, NULL, sizeof(mask));
    mask_note = note;
    mask = mask_for_program(mask_of(&context->uc_sigmask));
    mask_note = mask & MASK_VIRTUAL;
    mask_store(&context->uc_sigmask, mask_for_kernel(mask));
    mask_release_deferred(mask);
}

/*
 * The kernel may give a signal that was sent to the process to one of our threads. That thread
 * blocks it and sends it on. Only with its own thread id may it keep the sender's details.
 */
static void pass_to_process(const siginfo_t *info, ucontext_t *context)
{
    takes_faults = false;
    mask_store(&context->uc_sigmask, mask_of(&context->uc_sigmask) | signals_bit(info->si_signo));
    if (sys(SYS_rt_sigqueueinfo, sys_certain(SYS_gettid), info->si_signo, info) < 0)
        sys_certain(SYS_kill, sys_certain(SYS_getpid), info->si_signo);
}

/* Whether this is the mask of thread_block_signals(). libc lets no program block that signal. */
static bool is_guarded(uint64_t mask)
{
    return thread_inside && (mask & signals_bit(__SIGRTMIN));
}

static void release_after_guard(void)
{
    uint64_t mask = mask_change(SIG_BLOCK, 0);

    if (is_guarded(mask))
        thread_on_restore(release_after_guard);
    else
        mask_release_deferred(mask);
}

static void pass_to_program(int number, siginfo_t *info, ucontext_t *context)
{
    struct action action = exchange_action(number, NULL);
    uint64_t interrupted = mask_of(&context->uc_sigmask);
    bool blocked = (interrupted & MASK_MARKER) && (mask_note & signals_bit(number));

    if (!is_fault(info) && thread_is_ours()) {
        pass_to_process(info, context);
    } else if (!is_fault(info) && (blocked || is_guarded(interrupted))) {
        /*
         * The program's handler could need the locks that this thread holds. Just before it takes
         * them, our mask may look like one with which the program blocks the signal.
         */
        mask_defer(info);
        thread_on_restore(release_after_guard);
    } else if (blocked || !is_function(action.handler)) {
        if (is_fault(info) || action.handler == SIG_DFL)
            die_on_return(info);
    } else {
        spare_stack_leave(action.flags & SA_ONSTACK, run_program_handler, number, info, context);
    }
}

static void run_stack_handler(int number, siginfo_t *info, void *context)
{
    spare_stack_call(stack_handlers[number], number, info, context);
}

static void on_other_signal(int number, siginfo_t *info, void *context)
{
    spare_stack_leave(true, run_stack_handler, number, info, context);
}

static void on_signal(int number, siginfo_t *info, void *argument)
{
    ucontext_t *context = argument;
    uintptr_t stack_pointer = context_stack_pointer(context);
    bool is_usual = number == SIGBUS
                        ? info->si_code == BUS_ADRERR
                        : (info->si_code == SEGV_ACCERR || info->si_code == SEGV_MAPERR) &&
                              !context_fault_is_fetch(context);
    signals_fault_handler *serve = fault_handler;
    int saved_errno = errno;
    bool served = is_fault(info) && serve &&
                  serve((uintptr_t)info->si_addr, context_fault_is_write(context), is_usual);

    if (stack_watcher && !thread_inside && mappings_contain(stack_pointer))
        guard_call_masked(stack_watcher, (struct call){.start = stack_pointer});
    errno = saved_errno;
    if (!served && !(is_fault(info) && context_fail_read(context)))
        pass_to_program(number, info, context);
}

/* Whether a signal that is sent interrupts a system call is for the program's action to say. */
static int install_for(int number, const struct action *program)
{
    struct sigaction ours = {.sa_sigaction = on_signal, .sa_flags = SA_SIGINFO | SA_ONSTACK};

    if (!is_function(program->handler) || (program->flags & SA_RESTART))
        ours.sa_flags |= SA_RESTART;
    /* sigfillset would leave out the signal that cancels a thread. */
    memset(&ours.sa_mask, 0xff, sizeof(ours.sa_mask));
    return real_sigaction(number, &ours, NULL);
}

static int set_fault_action(int number, const struct sigaction *action, struct sigaction *old)
{
    struct action wanted, before;

    /* Code that read our handler with a raw system call may try to put it back. */
    if (action && action->sa_sigaction != on_signal) {
        int error;

        wanted = (struct action){action->sa_handler, mask_of(&action->sa_mask), action->sa_flags};
        wanted.mask &= ~(signals_bit(SIGKILL) | signals_bit(SIGSTOP));
        before = exchange_action(number, &wanted);
        error = install_for(number, &wanted);
        if (error)
            return error;
    } else {
        before = exchange_action(number, NULL);
    }
    if (old) {
        *old = (struct sigaction){.sa_handler = before.handler, .sa_flags = before.flags};
        mask_store(&old->sa_mask, before.mask);
    }
    return 0;
}

static int set_other_action(int number, const struct sigaction *action, struct sigaction *old)
{
    uint64_t mask = action ? mask_of(&action->sa_mask) : 0;
    uint64_t before = handler_masks[number];
    signal_handler *handler_before = stack_handlers[number];
    bool adds_info = false;
    struct sigaction changed;
    int error;

    if (action) {
        changed = *action;
        mask_store(&changed.sa_mask,
                   (mask & ~MASK_VIRTUAL) | (mask & signals_bit(SIGSEGV) ? MASK_MARKER : 0));
    }
    if (action && (action->sa_flags & SA_ONSTACK) && is_function(action->sa_handler) &&
        action->sa_sigaction != on_other_signal && !vfork_child.active) {
        stack_handlers[number] = action->sa_sigaction;
        changed.sa_sigaction = on_other_signal;
        changed.sa_flags |= SA_SIGINFO;
        adds_info = !(action->sa_flags & SA_SIGINFO);
    }
    error = real_sigaction(number, action ? &changed : NULL, old);
    if (error)
        return error;
    /* SA_RESETHAND takes the handler away, and leaves the flags. */
    if (old && info_is_ours[number] && (old->sa_sigaction == on_other_signal || !old->sa_handler))
        old->sa_flags &= ~SA_SIGINFO;
    if (old && old->sa_sigaction == on_other_signal)
        old->sa_sigaction = handler_before;
    /* If the marker has gone, libc has set a handler by itself since, as signal() does. */
    if (old && !(mask_of(&old->sa_mask) & MASK_MARKER) == !(before & signals_bit(SIGSEGV)))
        mask_store(&old->sa_mask, (mask_of(&old->sa_mask) & ~MASK_MARKER) | before);
    if (action && !vfork_child.active) {
        handler_masks[number] = mask & MASK_VIRTUAL;
        info_is_ours[number] = adds_info;
    }
    return 0;
}

int signals_set_action(int number, const struct sigaction *action, struct sigaction *old)
{
    if (number < 1 || number >= NSIG)
        return -EINVAL;
    if (signals_bit(number) & MASK_FAULTS)
        return set_fault_action(number, action, old);
    return set_other_action(number, action, old);
}

sighandler_t signals_handler_for_program(int number, sighandler_t in_kernel)
{
    if ((void *)in_kernel != (void *)on_other_signal)
        return in_kernel;
    return (sighandler_t)(void *)stack_handlers[number];
}

void signals_expect_fault(void)
{
    if (takes_faults || !thread_is_ours())
        return;
    takes_faults = true;
    thread_unblock_fault_signals();
}

int signals_install(signals_fault_handler *handler)
{
    if (atomic_exchange(&fault_handler, handler))
        return 0;
    for (int number = 1; number < NSIG; number++) {
        struct sigaction action;
        bool is_ours = signals_bit(number) & MASK_FAULTS;
        int error = real_sigaction(number, NULL, &action);

        if (!error && (is_ours || (action.sa_flags & SA_ONSTACK) ||
                       (mask_of(&action.sa_mask) & MASK_VIRTUAL)))
            error = signals_set_action(number, &action, NULL);
        if (error && is_ours) {
            fault_handler = NULL;
            return error;
        }
    }
    spare_stack_provide();
    return 0;
}

HOT_CODE bool signals_installed(void)
{
    return atomic_load_explicit(&fault_handler, memory_order_relaxed) != NULL;
}

void signals_watch_stacks(long (*watcher)(const struct call *))
{
    stack_watcher = watcher;
}

void signals_vfork_child(void)
{
    vfork_child.actions[0] = exchange_action(SIGSEGV, NULL);
    vfork_child.actions[1] = exchange_action(SIGBUS, NULL);
    vfork_child.parent_note = mask_note;
    vfork_child.active = true;
}

void signals_vfork_parent(void)
{
    if (vfork_child.active)
        mask_note = vfork_child.parent_note;
    vfork_child.active = false;
}

bool signals_in_vfork_child(void)
{
    return vfork_child.active;
}
