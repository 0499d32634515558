#include "os/thread.h"

#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/prctl.h>

#include "arch/cpu.h"
#include "os/fd.h"
#include "os/lock.h"
#include "os/mem.h"
#include "os/sys.h"

/* zstd's encoder and a transaction need about a quarter of this. Untouched pages cost nothing. */
#define GUARD_STACK_BYTES (256 * KIB)

/* Threads beyond this many, all inside libtier at once, stay on their own stacks. */
#define GUARD_STACKS 256

/* glibc also puts the static TLS of every loaded library here. */
#define THREAD_STACK_BYTES (4 * MIB)

#define SPAWN_TRIES 50
#define SPAWN_PAUSE_NS 5000000

/* glibc's setuid waits until every thread has answered this signal. */
#define SIGNAL_SETXID 33

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define SWITCH_STACKS false /* the sanitizers track stack bounds */
#else
#define SWITCH_STACKS true
#endif

__thread unsigned thread_inside;
static __thread bool guarded;

static struct guard_stack {
    struct lock taken;
    char *base;
} stacks[GUARD_STACKS];

static _Atomic uint64_t fault_signals;
static atomic_uint own_count, starting_count;
static struct event start_ended;
static void *_Atomic own_thread_pointer;

static struct guard_stack *borrow_stack(void)
{
    for (struct guard_stack *stack = stacks; stack < stacks + GUARD_STACKS; stack++) {
        if (lock_is_taken(&stack->taken) || !lock_try(&stack->taken))
            continue;
        if (!stack->base)
            stack->base = mem_map(GUARD_STACK_BYTES);
        if (stack->base)
            return stack;
        lock_release(&stack->taken);
        break;
    }
    return NULL;
}

long guard_call_masked(long (*function)(const struct call *), struct call call)
{
    struct guard_stack *stack = SWITCH_STACKS && !guarded ? borrow_stack() : NULL;
    bool was_guarded = guarded;
    int saved_errno = errno;
    long result;

    guarded = true;
    thread_inside++;
    if (stack) {
        struct call *copy = (struct call *)(stack->base + GUARD_STACK_BYTES) - 1;

        *copy = call;
        result = call_on_stack(copy, function, (void *)align_down((uintptr_t)copy, 16));
        lock_release(&stack->taken);
    } else {
        result = function(&call);
    }
    thread_inside--;
    guarded = was_guarded;
    errno = saved_errno;
    return result;
}

void thread_expect_fault_signals(void)
{
    fault_signals = UINT64_C(1) << (SIGSEGV - 1) | UINT64_C(1) << (SIGBUS - 1);
}

uint64_t thread_block_signals(void)
{
    const uint64_t all = ~fault_signals;
    uint64_t saved = 0;

    sys_certain(SYS_rt_sigprocmask, SIG_SETMASK, &all, &saved, sizeof(saved));
    return saved;
}

void thread_restore_signals(uint64_t saved)
{
    sys_certain(SYS_rt_sigprocmask, SIG_SETMASK, &saved, NULL, sizeof(saved));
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

/* Lies at the low end of the thread's stack. */
struct launch {
    const char *name;
    void (*function)(void *);
    void *argument;
    bool private_table;
};

static void end_start(void)
{
    starting_count--;
    event_signal(&start_ended);
}

void thread_await_starts(void)
{
    for (unsigned seen = event_read(&start_ended); starting_count; seen = event_read(&start_ended))
        event_wait(&start_ended, seen, EVENT_FOREVER);
}

static void *thread_main(void *argument)
{
    const struct launch *launch = argument;
    const uint64_t setxid = UINT64_C(1) << (SIGNAL_SETXID - 1);

    sys_certain(SYS_rt_sigprocmask, SIG_UNBLOCK, &setxid, NULL, sizeof(setxid));
    own_thread_pointer = __builtin_thread_pointer();
    thread_inside = 1;
    guarded = true;
    fd_table_inherit(launch->private_table);
    sys(SYS_prctl, PR_SET_NAME, launch->name);
    own_count++;
    end_start();
    launch->function(launch->argument);
    own_count--;
    return NULL;
}

int thread_spawn(const char *name, void (*function)(void *), void *argument)
{
    struct launch *launch = mem_map(THREAD_STACK_BYTES);
    pthread_attr_t attributes;
    pthread_t thread;
    uint64_t saved;
    int error;

    if (!launch)
        return -ENOMEM;
    *launch = (struct launch){name, function, argument, fd_table_is_private()};
    starting_count++;
    thread_inside++;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstack(&attributes, launch, THREAD_STACK_BYTES);
    saved = thread_block_signals();
    /* The kernel refuses while another thread is in execve, which soon ends us or fails. */
    for (int tries = 0;
         (error = pthread_create(&thread, &attributes, thread_main, launch)) == EAGAIN &&
         tries < SPAWN_TRIES;
         tries++)
        sys_certain(SYS_nanosleep, &(struct timespec){.tv_nsec = SPAWN_PAUSE_NS});
    thread_restore_signals(saved);
    pthread_attr_destroy(&attributes);
    thread_inside--;
    if (error) {
        mem_unmap(launch, THREAD_STACK_BYTES);
        end_start();
    }
    return -error;
}

static int bare_main(void *function)
{
    fd_table_inherit(false);
    sys(SYS_prctl, PR_SET_NAME, "tier-fault");
    ((void (*)(void))function)();
    own_count--;
    return 0;
}

/* The C library's own entry point: ours, or a sanitizer's, would take this for a fork. */
int libc_clone(int (*function)(void *), void *stack, int flags, void *argument,
               ...) __asm__("__clone");

int thread_spawn_bare(void (*function)(void))
{
    const int flags = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD |
                      CLONE_SYSVSEM | CLONE_SETTLS;
    char *stack = own_thread_pointer ? mem_map(GUARD_STACK_BYTES) : NULL;
    uint64_t saved;
    int tid;

    if (!stack)
        return -ENOMEM;
    own_count++;
    saved = thread_block_signals();
    tid = libc_clone(bare_main, stack + GUARD_STACK_BYTES, flags, (void *)function, NULL,
                     own_thread_pointer, NULL);
    thread_restore_signals(saved);
    own_count -= tid < 0;
    return tid < 0 ? -errno : 0;
}

void thread_become_program(void)
{
    thread_inside = 0;
    guarded = false;
}

unsigned thread_own_count(void)
{
    return own_count;
}

void thread_after_fork_child(void)
{
    char *frame = __builtin_frame_address(0);

    own_count = starting_count = 0;
    for (struct guard_stack *stack = stacks; stack < stacks + GUARD_STACKS; stack++) {
        bool in_use = stack->base && frame > stack->base && frame < stack->base + GUARD_STACK_BYTES;

        if (!in_use && lock_is_taken(&stack->taken))
            lock_release(&stack->taken);
    }
}
