#include "engine/signals/mask.h"

#include "os/sys.h"

__thread uint64_t mask_note;

/* All that a sender fills in. Static TLS is too scarce for whole siginfo_t. */
static __thread struct deferred {
    int receiver; /* a thread id, or 0: a child process inherits nothing that is pending */
    int code;
    pid_t pid;
    uid_t uid;
    union sigval value;
} deferred[2];

static struct deferred *deferred_for(int number)
{
    return &deferred[number == SIGBUS];
}

static uint64_t change_in_kernel(int how, uint64_t mask)
{
    uint64_t old = 0;

    sys_certain(SYS_rt_sigprocmask, how, &mask, &old, sizeof(mask));
    return old;
}

uint64_t mask_for_program(uint64_t kernel_mask)
{
    if (!(kernel_mask & MASK_MARKER))
        return kernel_mask;
    return (kernel_mask & ~MASK_MARKER) | (mask_note ? mask_note : MASK_VIRTUAL);
}

uint64_t mask_change(int how, uint64_t mask)
{
    uint64_t old;

    if (how != SIG_SETMASK && !(mask & MASK_VIRTUAL))
        return mask_for_program(change_in_kernel(how, mask));
    if (how == SIG_UNBLOCK) {
        old = mask_for_program(change_in_kernel(SIG_BLOCK, 0));
        mask = old & ~mask;
        change_in_kernel(SIG_SETMASK, mask_for_kernel(mask));
    } else {
        old = mask_for_program(change_in_kernel(how, mask_for_kernel(mask)));
        mask |= how == SIG_BLOCK ? old : 0;
    }
    mask_note = mask & MASK_VIRTUAL;
    mask_release_deferred(mask);
    return old;
}

void mask_adopt(void)
{
    uint64_t mask = change_in_kernel(SIG_BLOCK, 0);

    if (!(mask & MASK_FAULTS))
        return;
    mask_note = mask & MASK_VIRTUAL;
    change_in_kernel(SIG_SETMASK, mask_for_kernel(mask));
}

void mask_defer(const siginfo_t *info)
{
    if (!(mask_deferred() & signals_bit(info->si_signo)))
        *deferred_for(info->si_signo) =
            (struct deferred){(int)sys_certain(SYS_gettid), info->si_code, info->si_pid,
                              info->si_uid, info->si_value};
}

static uint64_t bit_if_deferred(int number)
{
    int receiver = deferred_for(number)->receiver;

    return receiver && receiver == sys_certain(SYS_gettid) ? signals_bit(number) : 0;
}

uint64_t mask_deferred(void)
{
    return bit_if_deferred(SIGSEGV) | bit_if_deferred(SIGBUS);
}

int mask_take_deferred(uint64_t wanted, siginfo_t *info)
{
    uint64_t ready = mask_deferred() & wanted;
    int number = ready & signals_bit(SIGBUS) ? SIGBUS : SIGSEGV;
    struct deferred *signal = deferred_for(number);

    if (!ready)
        return 0;
    *info = (siginfo_t){.si_signo = number, .si_code = signal->code};
    info->si_pid = signal->pid;
    info->si_uid = signal->uid;
    info->si_value = signal->value;
    signal->receiver = 0;
    return number;
}

bool mask_release_deferred(uint64_t blocked)
{
    uint64_t ready = mask_deferred() & ~blocked;
    siginfo_t info;

    for (uint64_t left = ready; mask_take_deferred(left, &info);
         left &= ~signals_bit(info.si_signo))
        mask_resend(&info);
    return ready != 0;
}

void mask_resend(const siginfo_t *info)
{
    long process = sys_certain(SYS_getpid);
    long thread = sys_certain(SYS_gettid);

    if (sys(SYS_rt_tgsigqueueinfo, process, thread, info->si_signo, info) < 0)
        sys_certain(SYS_tgkill, process, thread, info->si_signo);
}
