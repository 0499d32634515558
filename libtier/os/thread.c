/* libtier's own threads. docs/threads.md says what they share with the program. */
#include "os/thread.h"

#include <errno.h>
#include <fenv.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/prctl.h>

#include "arch/context.h"
#include "os/fd.h"
#include "os/lifeline.h"
#include "os/lock.h"
#include "os/mem.h"
#include "os/sandbox.h"
#include "os/sys.h"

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

static void *_Atomic own_thread_pointer;

/* Lies at the low end of the thread's stack. */
struct launch {
    struct launch *next;
    size_t stack_bytes;
    atomic_int tid;
    atomic_bool has_errand, has_ended;
    const char *name;
    void (*function)(void *);
    void (*bare_function)(void);
    void *argument;
    bool private_table;
};

static struct own_threads {
    struct launch *_Atomic list; /* of those that have ended, too */
    atomic_uint running, starting, forking;
    struct event changed; /* a count has fallen, or an errand is done */
    atomic_bool must_end;
    void (*_Atomic errand)(void);
} own ZEROED_IN_CHILD;

static __thread struct launch *own_launch;
static __thread unsigned pausing_starts;

struct kernel_action {
    signal_handler *handler;
    uintptr_t flags, restorer, mask;
};

static signal_handler *_Atomic libc_handler;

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
void thread_pause_starts(void)
{
    uint64_t deadline_ns = sys_now_ns() + START_PATIENCE_NS;

    if (pausing_starts++)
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
    if (--pausing_starts == 0 && !in_child)
        count_down(&own.forking);
}

/* A new thread has the signal mask, floating-point traps and priority of whoever started it. */
static void enlist(struct launch *launch)
{
    long policy = sys(SYS_sched_getscheduler, 0);

    own_launch = launch;
    thread_become_ours();
    fesetenv(FE_DFL_ENV);
    if (policy > 0)
        sys(SYS_sched_setscheduler, 0, SCHED_OTHER, &(struct sched_param){0});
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
    enlist(launch);
    own.running++;
    count_down(&own.starting);
    launch->function(launch->argument);
    launch->has_ended = true;
    count_down(&own.running);
    return NULL;
}

static void on_setxid_signal(int number, siginfo_t *info, void *context)
{
    if (thread_is_ours() && own_launch->has_errand) {
        own.errand();
        own_launch->has_errand = false;
        event_signal(&own.changed);
    }
    libc_handler(number, info, context);
}

/* glibc sets its handler in the first pthread_create. Ours goes in front of it. */
static void share_setxid_signal(void)
{
    struct kernel_action action = {0};

    sys_certain(SYS_rt_sigaction, SIGNAL_SETXID, NULL, &action, sizeof(action.mask));
    if ((uintptr_t)action.handler <= (uintptr_t)SIG_IGN || action.handler == on_setxid_signal)
        return;
    libc_handler = action.handler;
    action.handler = on_setxid_signal;
    sys_certain(SYS_rt_sigaction, SIGNAL_SETXID, &action, NULL, sizeof(action.mask));
}

uint64_t thread_block_all_but_setxid(void)
{
    const uint64_t setxid = SIGNAL_BIT(SIGNAL_SETXID);
    uint64_t saved = thread_block_signals();

    sys_certain(SYS_rt_sigprocmask, SIG_UNBLOCK, &setxid, NULL, sizeof(setxid));
    return saved;
}

int thread_spawn(const char *name, void (*function)(void *), void *argument)
{
    struct launch *launch = sandbox_kills_new_threads() ? NULL : mem_map(THREAD_STACK_BYTES);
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
    if (!pausing_starts)
        await_zero(&own.forking, sys_now_ns() + START_PATIENCE_NS);
    thread_inside++;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstack(&attributes, launch, THREAD_STACK_BYTES);
    saved = thread_block_all_but_setxid();
    /* The kernel refuses while another thread is in execve, which soon ends us or fails. */
    for (int tries = 0;
         (error = pthread_create(&thread, &attributes, thread_main, launch)) == EAGAIN &&
         tries < SPAWN_TRIES;
         tries++)
        sys_certain(SYS_nanosleep, &(struct timespec){.tv_nsec = SPAWN_PAUSE_NS});
    thread_restore_signals(saved);
    pthread_attr_destroy(&attributes);
    share_setxid_signal();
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
    lifeline_take();
    count_down(&own.starting);
    launch->bare_function();
    lifeline_let_go();
    launch->has_ended = true;
    count_down(&own.running);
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

void threads_run_errand(void (*function)(void))
{
    uint64_t deadline_ns = sys_now_ns() + START_PATIENCE_NS;

    share_setxid_signal();
    own.errand = function;
    for (struct launch *launch = own.list; launch && libc_handler; launch = launch->next) {
        unsigned seen = event_read(&own.changed);

        launch->has_errand = true;
        if (launch->has_ended || interrupt(launch->tid) < 0)
            continue;
        for (; launch->has_errand && !launch->has_ended && sys_now_ns() < deadline_ns;
             seen = event_read(&own.changed))
            event_wait(&own.changed, seen, NS_PER_S);
    }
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
    launch = atomic_exchange(&own.list, NULL);
    /* An errand or a fork may still be using the old list. If so, the stacks are left mapped. */
    for (struct launch *next; launch && !own.forking; launch = next) {
        next = launch->next;
        mem_unmap(launch, launch->stack_bytes);
    }
    own.must_end = false;
}

unsigned thread_own_count(void)
{
    return own.running;
}
