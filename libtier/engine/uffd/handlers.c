#include "engine/uffd/handlers.h"

#include <linux/userfaultfd.h>
#include <pthread.h>

#include "engine/engine.h"
#include "engine/trial.h"
#include "engine/uffd/echoes.h"
#include "engine/uffd/listeners.h"
#include "engine/userfault.h"
#include "os/sys.h"
#include "os/thread.h"
#include "space/directory.h"

/* The interim handler is normally relieved within microseconds. */
#define INTERIM_EAGER_ROUNDS 200
#define INTERIM_EAGER_MS 1
#define INTERIM_IDLE_MS 1000

static struct handler {
    unsigned number; /* MAX_LISTENERS for one that is not pinned */
    _Atomic clockid_t clock;
    bool alone;     /* there is no thread to apply events, or to read echoes */
    bool owes_wake; /* has read faults while the world was stopped */
} handlers[MAX_LISTENERS];

/* One for the program's first thread, and one for the faults of ours. */
#define FIRST_HANDLERS 2

/* Only the background thread starts handlers. */
static struct team {
    unsigned planned, started;
} team ZEROED_IN_CHILD;

static atomic_uint handler_count; /* of those that run */
static atomic_bool serving_stopper;

static bool is_stray(uintptr_t addr)
{
    struct chunk *chunk;
    bool stray;

    chunks_read_lock();
    chunk = chunk_find(addr);
    stray = !chunk || page_state(chunk, page_index(addr)) == PAGE_FOREIGN;
    chunks_read_unlock();
    return stray;
}

/*
 * A page without a state is registered if its whole mapping is, or if that was grown behind our
 * back. It is filled while no page can be taken away, lest it has gained a state and left since we
 * looked.
 */
static void serve_stray(uintptr_t addr)
{
    events_lock();
    if (is_stray(addr))
        userfault_open_stray(addr);
    events_unlock();
    /* With a chunk, the next first touches are served several pages at a time. */
    if (tiering_is_on() && mappings_contain(addr) && map_lock_in_fault()) {
        chunk_obtain(addr);
        map_unlock();
    }
}

static void serve(const struct uffd_msg *message)
{
    uintptr_t addr = align_down(message->arg.pagefault.address, page_size);
    bool write = message->arg.pagefault.flags & UFFD_PAGEFAULT_FLAG_WRITE;
    uint32_t version;

    if (trial_owns(addr))
        userfault_zero((char *)addr, page_size, &(size_t){0});
    else if (!engine_serve(message->arg.pagefault.address, write, &version) && is_stray(addr))
        serve_stray(addr);
}

/*
 * A call of ours waits for its events with the map lock and chunks locked. So a handler that is
 * alone takes the map lock first, and leaves the fault for later if such a call has it.
 */
static void serve_alone(const struct uffd_msg *message)
{
    if (map_lock_in_fault()) {
        events_apply();
        serve(message);
        map_unlock();
    } else if (echoes_are_expected()) {
        events_read_all(false);
    } else {
        serve(message);
    }
}

/*
 * While the world is stopped, only its stopper is served: blocking for anyone else could leave no
 * handler for it. fault_lock comes before the read, so that such a message is known to be current.
 */
static void serve_next(struct handler *self, int timeout_ms)
{
    struct uffd_msg message;
    bool entered;
    bool served;

    listener_wait(self->number, self->owes_wake ? 1 : timeout_ms);
    entered = fault_lock_try_share();
    served = events_read(&message);
    if (served && entered && self->alone) {
        serve_alone(&message);
    } else if (served && (entered || trial_owns(message.arg.pagefault.address))) {
        serve(&message);
    } else if (served && (int)message.arg.pagefault.feat.ptid == world_stopper()) {
        serving_stopper = true;
        serve(&message);
        serving_stopper = false;
    } else if (served) {
        self->owes_wake = true;
        served = false;
    }
    if (entered)
        fault_lock_unshare();
    if (served)
        listener_note_fault(self->number, message.arg.pagefault.feat.ptid);
    /* Last, or the thread would preempt us while we hold the chunk. */
    if (served)
        userfault_wake(align_down(message.arg.pagefault.address, page_size), page_size);
    if (entered && self->owes_wake) {
        uintptr_t start = 0;
        uintptr_t end = ADDRESS_END;

        self->owes_wake = false;
        mappings_clamp(&start, &end);
        userfault_wake(start, end - start);
    }
}

static void run_handler(void *argument)
{
    struct handler *self = argument;
    clockid_t clock = 0;

    pthread_getcpuclockid(pthread_self(), &clock);
    self->clock = clock;
    listener_join(self->number);
    handler_count++;
    while (!thread_must_end())
        serve_next(self, -1);
    listener_leave(self->number);
}

static int start_up_to(unsigned wanted)
{
    int error = 0;

    while (!error && team.started < min_u64(wanted, team.planned)) {
        handlers[team.started] = (struct handler){.number = team.started};
        error = thread_spawn("tier-fault", run_handler, &handlers[team.started]);
        if (error)
            team.planned = team.started;
        team.started += !error;
    }
    return team.started ? 0 : error;
}

int handlers_start(void)
{
    int error = thread_spawn("tier-echo", echoes_run, NULL);

    if (!error)
        error = thread_spawn("tier-events", events_run, NULL);
    if (error)
        return error;
    handler_count = 0;
    team = (struct team){.planned = listeners_plan()};
    return start_up_to(FIRST_HANDLERS);
}

void handlers_keep_up_with(unsigned program_threads)
{
    start_up_to(program_threads + 1);
}

uint64_t handlers_cpu_ns(void)
{
    uint64_t total_ns = 0;

    for (const struct handler *at = handlers; at < handlers + handler_count; at++)
        total_ns += at->clock ? sys_cpu_ns(at->clock) : 0;
    return total_ns;
}

static void run_interim(void)
{
    struct handler self = {.number = MAX_LISTENERS, .alone = true};

    for (unsigned round = 0; !thread_must_end() && (!handler_count || self.owes_wake); round++)
        serve_next(&self, round < INTERIM_EAGER_ROUNDS ? INTERIM_EAGER_MS : INTERIM_IDLE_MS);
}

int handlers_start_interim(void)
{
    handler_count = 0;
    return thread_spawn_bare(run_interim);
}

bool handlers_are_needed(void)
{
    return engine == &uffd_engine;
}

_Noreturn void handlers_take_over(void)
{
    /* A dead handler may have read a fault and left it. */
    struct handler self = {.number = MAX_LISTENERS, .owes_wake = true};

    for (;;)
        serve_next(&self, -1);
}

bool handlers_were_interrupted(void)
{
    return serving_stopper;
}
