#include "background/workers.h"

#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysinfo.h>

#include "os/headroom.h"
#include "os/sys.h"
#include "os/thread.h"
#include "space/locks.h"

static struct pool {
    struct worker {
        struct mover mover;
        struct event called;
        atomic_bool running;
    } workers[MAX_MOVERS - 1];
    bool start_failed;

    struct lock lock; /* over the round of tasks, which follows */
    worker_function *function;
    void *context;
    unsigned tasks, taken;
    atomic_uint unfinished;
    struct event finished;
} pool ZEROED_IN_CHILD;

#define CHOICES_PER_TRIAL 32
#define FIRST_TRIAL 2

static struct {
    double pages_per_ns[2]; /* alone, and together */
    unsigned choices;
} pace;

static _Atomic uint64_t cpu_ns;

uint64_t workers_cpu_ns(void)
{
    return cpu_ns;
}

/* The number before the slash in /proc/loadavg, or 0. */
static uint64_t count_runnable_threads(void)
{
    char text[128];
    char *slash = sys_read_file("/proc/loadavg", text, sizeof(text)) > 0 ? strchr(text, '/') : NULL;
    const char *space = slash ? memrchr(text, ' ', (size_t)(slash - text)) : NULL;

    return space ? strtoull(space, NULL, 10) : 0;
}

static unsigned count_free_cores(void)
{
    static unsigned online, quota;
    uint64_t runnable = count_runnable_threads();
    cpu_set_t allowed = {0};
    uint64_t cores;

    if (!runnable || sys(SYS_sched_getaffinity, 0, sizeof(allowed), &allowed) < 0)
        return 1;
    if (!online) {
        online = (unsigned)get_nprocs();
        quota = headroom_cpus();
    }
    /* Two of the runnable threads need no other core: the caller, and one that will wait for it. */
    cores = min_u64(excess_u64(online + 2, runnable), (uint64_t)CPU_COUNT(&allowed));
    return (unsigned)max_u64(min_u64(cores, min_u64(quota, MAX_MOVERS)), 1);
}

/*
 * Each frame that leaves interrupts every other running thread. In a crowded virtual machine that
 * can cost more than they add, so the faster way is used, and the other is tried now and then.
 */
unsigned workers_affordable(void)
{
    bool together = pace.pages_per_ns[true] >= pace.pages_per_ns[false];

    if (++pace.choices % CHOICES_PER_TRIAL == FIRST_TRIAL)
        together = !together;
    return together ? count_free_cores() : 1;
}

void workers_note_pace(unsigned threads, uint64_t pages, uint64_t took_ns)
{
    double *mean = &pace.pages_per_ns[threads > 1];
    double latest = (double)pages / (double)max_u64(took_ns, 1);

    *mean = *mean > 0 ? (*mean + latest) / 2 : latest;
}

/* Tasks are taken one by one, so a thread that wakes late or runs slowly just does fewer. */
static void work(struct mover *mover)
{
    for (;;) {
        unsigned task;
        bool found;

        lock_acquire(&pool.lock);
        task = pool.taken;
        found = task < pool.tasks;
        pool.taken += found;
        lock_release(&pool.lock);
        if (!found)
            return;
        pool.function(mover, task, pool.context);
        if (--pool.unfinished == 0)
            event_signal(&pool.finished);
    }
}

static void run_worker(void *argument)
{
    struct worker *self = argument;

    while (!thread_must_end()) {
        unsigned seen = event_read(&self->called);
        uint64_t began_ns = sys_thread_cpu_ns();

        work(&self->mover);
        cpu_ns += sys_thread_cpu_ns() - began_ns;
        event_wait(&self->called, seen, EVENT_FOREVER);
    }
    self->running = false;
}

static void call(struct worker *worker)
{
    if (!worker->running && !pool.start_failed) {
        pool.start_failed = thread_spawn("tier-worker", run_worker, worker) < 0;
        worker->running = !pool.start_failed;
    }
    event_signal(&worker->called);
}

void workers_run(struct mover *mover, unsigned threads, worker_function *function, unsigned tasks,
                 void *context)
{
    lock_acquire(&pool.lock);
    pool.function = function;
    pool.context = context;
    pool.unfinished = pool.tasks = tasks;
    pool.taken = 0;
    lock_release(&pool.lock);
    for (unsigned other = 1; other < min_u64(min_u64(threads, tasks), MAX_MOVERS); other++)
        call(&pool.workers[other - 1]);
    work(mover);
    for (unsigned seen = event_read(&pool.finished); pool.unfinished;
         seen = event_read(&pool.finished))
        event_wait(&pool.finished, seen, EVENT_FOREVER);
}
