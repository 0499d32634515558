/* Starts our threads, which docs/threads.md lists, and runs the first two. */
#include "background/loop.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>

#include "background/accessed.h"
#include "background/capacity.h"
#include "background/dictionary.h"
#include "background/fitness.h"
#include "background/growth.h"
#include "background/pass.h"
#include "background/pressure.h"
#include "background/youth.h"
#include "engine/engine.h"
#include "engine/trial.h"
#include "engine/uffd/handlers.h"
#include "engine/vmas.h"
#include "move/backpressure.h"
#include "move/chunk_state.h"
#include "move/stop.h"
#include "os/fd.h"
#include "os/lifeline.h"
#include "os/sys.h"
#include "os/tasks.h"
#include "os/thread.h"
#include "settings/config.h"
#include "space/directory.h"

/* Below this there is nothing worth a thread: a short program's heap stays under it. */
#define START_BYTES (16 * MIB)

/* So that the first large mapping is gated before it is filled. */
#define START_PATIENCE_NS NS_PER_S

/* Most children exec within this time, and need no more threads. */
#define EXEC_GRACE_NS (5 * NS_PER_MS)

/* Our threads start only if a limit on tasks is then filled to no more than this share. */
#define TASK_SHARE 0.5
#define CHILD_TASK_SHARE 0.125
#define USUAL_THREADS 8

#define IDLE_TICK_NS (250 * NS_PER_MS)

/* For sys_stat_field(). */
#define STAT_STATE_FIELD 1
#define STAT_THREADS_FIELD 18

static _Atomic uint64_t cpu_ns;
static void (*on_start)(void);

static struct background {
    atomic_bool started, serving, fetch_wanted, program_ended;
    bool forked;
    struct mover mover;
    struct event awaited, now_serving;
    struct lock pass;
    atomic_uint pass_waiters;
} background ZEROED_IN_CHILD;

/* Children do not try again: a thread that gave up may have been ending, in an allocator. */
static atomic_bool start_failed;

/* A limit on tasks was too near. A child asks again. */
static atomic_bool short_of_tasks ZEROED_IN_CHILD;

/* As at the start: the thread that happens to start ours may be pinned to one CPU. */
static cpu_set_t process_cpus;

void background_on_start(void (*function)(void))
{
    on_start = function;
}

uint64_t background_cpu_ns(void)
{
    return cpu_ns;
}

void pass_lock(void)
{
    background.pass_waiters++;
    lock_acquire(&background.pass);
    background.pass_waiters--;
}

void pass_unlock(void)
{
    lock_release(&background.pass);
}

bool pass_lock_is_wanted(void)
{
    return background.pass_waiters;
}

void background_fetch(uintptr_t start, uintptr_t end)
{
    for_each_chunk (chunk, start, end) {
        struct pageset pages = run_pages(run_within(chunk, start, end));

        lock_acquire(&chunk->lock);
        move_state(chunk)->wanted = pageset_union(&move_state(chunk)->wanted, &pages);
        lock_release(&chunk->lock);
    }
    background.fetch_wanted = true;
    event_signal(&background_wanted);
}

static void fetch(struct mover *mover)
{
    for_each_chunk (chunk, 0, ADDRESS_END) {
        struct pageset pages;

        chunk_claim_locked(chunk);
        pages = chunk_select(chunk, &move_state(chunk)->wanted, IS_IN_USE);
        move_state(chunk)->wanted = (struct pageset){{0}};
        for_each_run (run, chunk, &pages)
            chunk_note_access(run, false);
        chunk_unclaim_locked(chunk);
        if (pageset_is_empty(&pages))
            continue;
        mover_move(mover, chunk, &pages, 0, MOVE_ASKED);
        mover_unwatch(chunk, &pages);
        capacity_enforce(mover);
    }
}

/* The program's threads, as the kernel counts them; 0 if it will not say. */
static unsigned count_program_threads(bool *main_has_exited)
{
    char text[512] = "";
    const char *state, *threads;

    sys(SYS_pread64, fd_get(FD_STAT), text, sizeof(text) - 1, 0);
    state = sys_stat_field(text, STAT_STATE_FIELD);
    threads = sys_stat_field(text, STAT_THREADS_FIELD);
    *main_has_exited = state && *state == 'Z';
    return threads ? (unsigned)excess_u64(strtoul(threads, NULL, 10), thread_own_count()) : 0;
}

static void look_at_threads(void)
{
    bool main_has_exited;
    unsigned threads = count_program_threads(&main_has_exited);

    /* A process ends with its last thread. Ours must not keep it alive. */
    if (threads == 1 && main_has_exited) {
        background.program_ended = true;
        log_relay_interrupt();
    }
    handlers_keep_up_with(threads);
    fitness_check(threads + thread_own_count());
}

static void loop(struct mover *mover)
{
    uint64_t last_pass_ns = sys_now_ns();
    uint64_t last_check_ns = last_pass_ns;

    while (!thread_must_end()) {
        unsigned seen = event_read(&background_wanted);
        uint64_t sleep_ns = IDLE_TICK_NS;

        lock_acquire(&background.pass);
        if (tiering_is_on()) {
            family_refresh();
            sleep_ns = min_u64(sleep_ns, capacity_enforce(mover));
            if (atomic_exchange(&background.fetch_wanted, false))
                fetch(mover);
            if (sys_now_ns() - last_pass_ns >= config.interval_ns) {
                last_pass_ns = sys_now_ns();
                if (family_is_young())
                    youth_end_epoch();
                else if (!pass_may_wait())
                    pass_run(mover);
            }
            sleep_ns =
                min_u64(sleep_ns, excess_u64(last_pass_ns + config.interval_ns, sys_now_ns()));
        }
        lock_release(&background.pass);
        while (pass_lock_is_wanted())
            sys_certain(SYS_sched_yield);
        cpu_ns = sys_thread_cpu_ns();
        if (family_is_young())
            youth_report();
        if (sys_now_ns() - last_check_ns >= IDLE_TICK_NS) {
            last_check_ns = sys_now_ns();
            look_at_threads();
        }
        event_wait(&background_wanted, seen, sleep_ns);
    }
}

static void announce(int error)
{
    enum tiering_mode mode = TIERING_DORMANT;

    start_failed |= error != 0;
    fitness_check(0);
    map_lock();
    if (error)
        tiering_stop("cannot start a thread");
    else
        atomic_compare_exchange_strong(&tiers.mode, &mode, TIERING_ON);
    map_unlock();
    if (tiering_is_on()) {
        pressure_update();
        growth_scan_capped();
    }
    background.serving = true;
    event_signal(&background.now_serving);
}

static void try_faults(void)
{
    if (trial_run())
        return;
    map_lock();
    tiering_stop("this kernel does not describe a fault as Linux does");
    map_unlock();
}

static void run_mover(void *unused)
{
    int error;

    (void)unused;
    sys(SYS_sched_setaffinity, 0, sizeof(process_cpus), &process_cpus);
    map_lock();
    fd_table_make_private();
    vmas_init();
    map_unlock();
    error = engine_try(start);
    if (!error && on_start)
        on_start();
    thread_await_starts();
    lock_acquire(&background.pass);
    if (!error)
        try_faults();
    announce(error);
    if (tiering_is_on()) {
        log_info("tiering with the %s engine, by %s", engine_name(), engine_mechanism());
        log_debug("a fault takes %u ns to deliver", trial_delivery_ns());
    }
    lock_release(&background.pass);
    loop(&background.mover);
}

static void run_steward(void *unused)
{
    int error;

    (void)unused;
    lifeline_take();
    if (background.forked)
        event_wait(&background.awaited, 0, EXEC_GRACE_NS);
    error = thread_spawn("tier-mover", run_mover, NULL);
    if (error)
        announce(error);
    while (!error && !background.program_ended && !thread_must_end()) {
        log_relay(EVENT_FOREVER);
        fd_receive();
    }
    lifeline_let_go();
    if (!background.program_ended)
        return;
    /* As the last thread of a program does. Its exit handlers run here, and may fault. */
    thread_become_program();
    exit(0);
}

static void keep_open(enum fd_slot slot, const char *path)
{
    if (fd_get(slot) < 0)
        fd_keep(slot, sys(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC));
}

/* A pre-forking server may need all that is left for workers that it has not started yet. */
static bool tasks_are_plentiful(void)
{
    double allowed = background.forked ? CHILD_TASK_SHARE : TASK_SHARE;

    if (tasks_share_of_limit(USUAL_THREADS) <= allowed)
        return true;
    short_of_tasks = true;
    log_write(background.forked ? LOG_LEVEL_INFO : LOG_LEVEL_WARN,
              "this process is not tiered: libtier's threads would bring it near its limit on "
              "tasks (RLIMIT_NPROC or pids.max)");
    return false;
}

static long activate(const struct call *call)
{
    int error;

    (void)call;
    if (!tasks_are_plentiful())
        return 0;
    map_lock();
    error = atomic_exchange(&background.started, true);
    if (!error) {
        engine_prepare();
        /* Now, before the program can go on to chroot. */
        keep_open(FD_SMAPS, "/proc/self/smaps");
        keep_open(FD_STAT, "/proc/self/stat");
        fd_connect_tables();
    }
    map_unlock();
    if (!error && (error = thread_spawn("tier-steward", run_steward, NULL)) < 0)
        announce(error);
    return 0;
}

void background_start(void)
{
    if (engine && !background.started && !start_failed && !short_of_tasks &&
        (mappings_tierable_bytes() || config.host.own_malloc))
        guard_call(activate, (struct call){0});
}

void background_start_if_due(void)
{
    size_t threshold_bytes = START_BYTES;

    if (background.started || !engine || tiers.mode != TIERING_DORMANT)
        return;
    if (!CPU_COUNT(&process_cpus))
        sys(SYS_sched_getaffinity, 0, sizeof(process_cpus), &process_cpus);
    for (unsigned number = 0; number < domain_count; number++)
        if (domains[number].cap_pages)
            threshold_bytes = min_u64(threshold_bytes, domains[number].cap_pages * page_size);
    /*
     * pthread_create calls malloc. If that is the executable's own, its mmap is no place to start a
     * thread from, so there is no waiting for one.
     */
    if (mappings_tierable_bytes() > threshold_bytes ||
        (config.host.own_malloc && config.manages_heap)) {
        background_start();
        background_await(START_PATIENCE_NS);
    }
}

void background_forbid(void)
{
    start_failed = true;
}

bool background_is_started(void)
{
    return background.started;
}

void background_await(uint64_t timeout_ns)
{
    uint64_t began_ns = sys_now_ns();

    for (;;) {
        unsigned seen = event_read(&background.now_serving);
        uint64_t waited_ns = sys_now_ns() - began_ns;

        if (!background.started || background.serving || waited_ns >= timeout_ns)
            return;
        event_signal(&background.awaited);
        event_wait(&background.now_serving, seen, min_u64(timeout_ns - waited_ns, NS_PER_S));
    }
}

void background_start_in_child(void)
{
    background.forked = true;
    background_start();
}

bool background_has_one_other_thread(void)
{
    bool main_has_exited;

    keep_open(FD_STAT, "/proc/self/stat");
    return count_program_threads(&main_has_exited) == 1 && !main_has_exited;
}

void background_restart(void)
{
    if (!background.started)
        return;
    background.started = background.serving = background.forked = false;
    background_start();
}
