#include "os/thread.h"

#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/prctl.h>

#include "arch/cpu.h"
#include "os/fd.h"
#include "os/lifeline.h"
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

/*
 * A start and a fork wait for each other. If that takes this long, the other side is stuck on a
 * lock that the waiter holds, and so it can do the waiter no harm.
 */
#define START_PATIENCE_NS (5 * NS_PER_S)

#define END_PAUSE_NS 100000

/* glibc's setuid waits until every thread has answered this signal. */
#define SIGNAL_SETXID 33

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
static void *_Atomic own_thread_pointer;

/* Lies at the low end of the thread's stack. */
struct launch {
    struct launch *next;
    size_t stack_bytes;
    atomic_int tid;
    const char *name;
    void (*function)(void *);
    void (*bare_function)(void);
    void *argument;
    bool private_table;
};

static struct own_threads {
    struct launch *_Atomic list; /* of those that have ended, too */
    atomic_uint running, starting, forking;
    struct event changed; /* `starting` or `forking` has fallen */
    atomic_bool must_end;
} own ZEROED_IN_CHILD;

static __thread unsigned holding_starts;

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

static void count_down(atomic_uint *count)
{
    --*count;
    event_signal(&own.changed);
}

/* False if the deadline came first. */
static bool await_zero(const atomic_uint *count, uint64_t deadline_ns)
{
    for (unsigned seen = event_read(&own.changed); *count; seen = event_read(&own.changed)) {
        uint64_t left_ns = excess_u64(deadline_ns, sys_now_ns());

        if (!left_ns)
            return false;
        event_wait(&own.changed, seen, left_ns);
    }
    return true;
}

void thread_await_starts(void)
{
    await_zero(&own.starting, UINT64_MAX);
}

/* Each side counts itself and then looks at the other. The fork gives way, so no start starves. */
void thread_hold_starts(void)
{
    uint64_t deadline_ns = sys_now_ns() + START_PATIENCE_NS;

    if (holding_starts++)
        return;
    for (own.forking++; own.starting; own.forking++) {
        count_down(&own.forking);
        if (!await_zero(&own.starting, deadline_ns)) {
            own.forking++;
            break;
        }
    }
}

void thread_allow_starts(bool in_child)
{
    if (--holding_starts == 0 && !in_child)
        count_down(&own.forking);
}

static void enlist(struct launch *launch)
{
    const uint64_t blocked = ~(UINT64_C(1) << (SIGNAL_SETXID - 1));

    is_ours = true;
    sys_certain(SYS_rt_sigprocmask, SIG_SETMASK, &blocked, NULL, sizeof(blocked));
    fd_table_inherit(launch->private_table);
    sys(SYS_prctl, PR_SET_NAME, launch->name);
    launch->tid = (int)sys_certain(SYS_gettid);
    launch->next = own.list;
    while (!atomic_compare_exchange_weak(&own.list, &launch->next, launch))
        ;
}

static void *thread_main(void *argument)
{
    struct launch *launch = argument;

    own_thread_pointer = __builtin_thread_pointer();
    thread_inside = 1;
    guarded = true;
    enlist(launch);
    own.running++;
    count_down(&own.starting);
    launch->function(launch->argument);
    own.running--;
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
    *launch = (struct launch){.stack_bytes = THREAD_STACK_BYTES,
                              .name = name,
                              .function = function,
                              .argument = argument,
                              .private_table = fd_table_is_private()};
    own.starting++;
    if (!holding_starts)
        await_zero(&own.forking, sys_now_ns() + START_PATIENCE_NS);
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
        count_down(&own.starting);
    }
    return -error;
}

static int bare_main(void *argument)
{
    struct launch *launch = argument;

    enlist(launch);
    lifeline_hold();
    count_down(&own.starting);
    launch->bare_function();
    lifeline_let_go();
    own.running--;
    return 0;
}

/* The C library's own entry point: ours, or a sanitizer's, would take this for a fork. */
int libc_clone(int (*function)(void *), void *stack, int flags, void *argument,
               ...) __asm__("__clone");

int thread_clone(int (*function)(void *), void *argument, void *stack_top, int flags,
                 void *thread_pointer, atomic_int *id)
{
    uint64_t saved = thread_block_signals();
    int tid;

    flags |= CLONE_VM | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM | CLONE_SETTLS;
    if (id)
        flags |= CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID;
    tid = libc_clone(function, stack_top, flags, argument, id, thread_pointer, id);
    thread_restore_signals(saved);
    return tid < 0 ? -errno : tid;
}

int thread_spawn_bare(void (*function)(void))
{
    struct launch *launch = own_thread_pointer ? mem_map(GUARD_STACK_BYTES) : NULL;
    int tid;

    if (!launch)
        return -ENOMEM;
    *launch = (struct launch){
        .stack_bytes = GUARD_STACK_BYTES, .name = "tier-fault", .bare_function = function};
    own.running++;
    own.starting++;
    tid = thread_clone(bare_main, launch, (char *)launch + GUARD_STACK_BYTES,
                       CLONE_FS | CLONE_FILES, own_thread_pointer, NULL);
    if (tid > 0)
        return 0;
    own.running--;
    count_down(&own.starting);
    mem_unmap(launch, GUARD_STACK_BYTES);
    return tid;
}

bool thread_must_end(void)
{
    return own.must_end;
}

/* glibc's handler ignores this signal unless tgkill sent it. All it does is to end a sleep. */
static long interrupt(int tid)
{
    siginfo_t info = {.si_signo = SIGNAL_SETXID, .si_code = SI_QUEUE};

    return sys_certain(SYS_rt_tgsigqueueinfo, sys_certain(SYS_getpid), tid, SIGNAL_SETXID, &info);
}

bool threads_can_end(void)
{
    uintptr_t action[4] = {0};

    sys_certain(SYS_rt_sigaction, SIGNAL_SETXID, NULL, action, sizeof(uint64_t));
    return action[0] > (uintptr_t)SIG_IGN;
}

void thread_await_end(int tid)
{
    uint64_t pending;

    while (sys_certain(SYS_tgkill, sys_certain(SYS_getpid), tid, 0) == 0)
        sys_certain(SYS_nanosleep, &(struct timespec){.tv_nsec = END_PAUSE_NS});
    /*
     * The id goes just before the thread leaves the group. Both are under the lock that this takes.
     */
    sys_certain(SYS_rt_sigpending, &pending, sizeof(pending));
}

void threads_end(void)
{
    const int own_tid = (int)sys_certain(SYS_gettid);
    struct launch *launch;

    own.must_end = true;
    /* Again and again, since a thread may have looked at the flag just before it went to sleep. */
    while (own.starting || own.running) {
        for (launch = own.list; launch; launch = launch->next)
            interrupt(launch->tid);
        sys_certain(SYS_nanosleep, &(struct timespec){.tv_nsec = END_PAUSE_NS});
    }
    /* A thread that ended long ago may have left its id to the caller. */
    for (launch = own.list; launch; launch = launch->next)
        if (launch->tid != own_tid)
            thread_await_end(launch->tid);
    own_thread_pointer = NULL;
    lifeline_forget();
    while ((launch = own.list)) {
        own.list = launch->next;
        mem_unmap(launch, launch->stack_bytes);
    }
    own.must_end = false;
}

void thread_become_program(void)
{
    lifeline_forget();
    thread_inside = 0;
    guarded = is_ours = false;
    thread_unblock_fault_signals();
}

unsigned thread_own_count(void)
{
    return own.running;
}
