/* Running libtier's code on a thread of the program: guard_call() and the signal mask. */
#include <errno.h>
#include <signal.h>

#include "arch/cpu.h"
#include "os/lifeline.h"
#include "os/lock.h"
#include "os/mem.h"
#include "os/sys.h"
#include "os/thread.h"

/* Threads beyond this many, all inside libtier at once, stay on their own stacks. */
#define GUARD_STACKS 256

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define SWITCH_STACKS false /* the sanitizers track stack bounds */
#else
#define SWITCH_STACKS true
#endif

__thread unsigned thread_inside;
static __thread bool guarded, is_ours;
static __thread void (*on_restore)(void);

static struct guard_stack {
    _Alignas(CACHE_LINE_BYTES) atomic_uint taken_in; /* a generation; any other means free */
    char *base;
} stacks[GUARD_STACKS];

/* A child starts a new one, which frees the stacks that its parent's other threads were using. */
static atomic_uint generation ZEROED_IN_CHILD;

/* Threads that meet move apart, and then leave each other's cache lines alone. */
static __thread unsigned last_stack;

static _Atomic uint64_t fault_signals;

static unsigned current_generation(void)
{
    static atomic_uint generations;

    if (!generation)
        atomic_compare_exchange_strong(&generation, &(unsigned){0}, ++generations);
    return generation;
}

static struct guard_stack *borrow_stack(void)
{
    const unsigned now = current_generation();

    for (unsigned tries = 0; tries < GUARD_STACKS; tries++) {
        struct guard_stack *stack = &stacks[(last_stack + tries) % GUARD_STACKS];

        if (stack->taken_in == now || atomic_exchange(&stack->taken_in, now) == now)
            continue;
        if (!stack->base)
            stack->base = mem_map(GUARD_STACK_BYTES);
        if (!stack->base) {
            stack->taken_in = 0;
            break;
        }
        last_stack = (unsigned)(stack - stacks);
        return stack;
    }
    return NULL;
}

long guard_call_masked(long (*function)(const struct call *), struct call call)
{
    struct guard_stack *stack = SWITCH_STACKS && !guarded ? borrow_stack() : NULL;
    bool was_guarded = guarded;
    uint64_t floats = cpu_reset_floats();
    int saved_errno = errno;
    long result;

    guarded = true;
    thread_inside++;
    if (stack) {
        struct call *copy = (struct call *)(stack->base + GUARD_STACK_BYTES) - 1;

        *copy = call;
        result = call_on_stack(copy, function, (void *)align_down((uintptr_t)copy, 16));
        stack->taken_in = 0;
    } else {
        result = function(&call);
    }
    thread_inside--;
    guarded = was_guarded;
    errno = saved_errno;
    cpu_restore_floats(floats);
    return result;
}

void thread_expect_fault_signals(void)
{
    fault_signals = SIGNAL_BIT(SIGSEGV) | SIGNAL_BIT(SIGBUS);
}

uint64_t thread_block_signals(void)
{
    const uint64_t all = ~(is_ours ? SIGNAL_BIT(SIGNAL_SETXID) : fault_signals);
    uint64_t saved = 0;

    sys_certain(SYS_rt_sigprocmask, SIG_SETMASK, &all, &saved, sizeof(saved));
    return saved;
}

void thread_restore_signals(uint64_t saved)
{
    sys_certain(SYS_rt_sigprocmask, SIG_SETMASK, &saved, NULL, sizeof(saved));
    if (on_restore) {
        void (*function)(void) = on_restore;

        on_restore = NULL;
        function();
    }
}

void thread_on_restore(void (*function)(void))
{
    on_restore = function;
}

void thread_unblock_fault_signals(void)
{
    const uint64_t faults = fault_signals;

    sys_certain(SYS_rt_sigprocmask, SIG_UNBLOCK, &faults, NULL, sizeof(faults));
}

bool thread_is_ours(void)
{
    return is_ours;
}

long guard_call(long (*function)(const struct call *), struct call call)
{
    uint64_t saved;
    long result;

    if (guarded)
        return guard_call_masked(function, call);
    saved = thread_block_signals();
    result = guard_call_masked(function, call);
    thread_restore_signals(saved);
    return result;
}

void thread_become_ours(void)
{
    thread_inside = 1;
    guarded = is_ours = true;
    thread_block_signals();
}

void thread_become_program(void)
{
    lifeline_forget();
    thread_inside = 0;
    guarded = is_ours = false;
    thread_unblock_fault_signals();
}
