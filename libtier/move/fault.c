#include "move/fault.h"

#include "engine/trial.h"
#include "engine/vmas.h"
#include "move/admission.h"
#include "move/backpressure.h"
#include "move/chunk_state.h"
#include "move/latency.h"
#include "move/residency.h"
#include "move/shadow.h"
#include "move/waits.h"
#include "move/window.h"
#include "os/sys.h"
#include "space/directory.h"

/* A miss that took this many times the usual time was preempted, as it would be without us too. */
#define MOST_USUAL_TIMES 3
#define FIRST_USUAL_NS (50 * NS_PER_US)

/* What the program is about to do: one faulting access, or a system call on a buffer. */
struct access_request {
    uintptr_t start, end;
    enum want want;
    bool is_fault;
    uint64_t began_ns;
};

/* What was found in its way. */
struct obstacle {
    enum page_state state; /* PAGE_FOREIGN for nothing */
    unsigned tier;
    uint64_t pages;        /* that were opened */
    struct domain *domain; /* NULL if the range has no chunk */
    uint32_t version;      /* of that chunk, afterwards */
};

/*
 * A sequential reader gets twice as much with each fault after its second: two may be only an
 * object that lies across pages. Only stored pages are also read downwards, which is how a free
 * list gives out a slab's objects.
 */
static struct run read_ahead(struct run run)
{
    struct chunk *chunk = run.chunk;
    enum page_state state = page_state(chunk, run.first);
    bool up = move_state(chunk)->ahead_end == run.first;
    bool down = move_state(chunk)->ahead_first == run_end(run) && state == PAGE_STORED;
    unsigned helping =
        move_state(chunk)->ahead_pages && (up || down)
            ? (unsigned)min_u64(2UL * move_state(chunk)->ahead_pages, 2UL * WINDOW_RUN_PAGES)
            : 1;

    while (chunk->domain->adaptive && run.count < helping / 2) {
        unsigned next = down ? run.first - 1 : run_end(run);

        if (next >= CHUNK_PAGES || page_state(chunk, next) != state)
            break;
        run.first -= down;
        run.count++;
    }
    move_state(chunk)->ahead_first = (uint16_t)run.first;
    move_state(chunk)->ahead_end = (uint16_t)run_end(run);
    move_state(chunk)->ahead_pages = (uint16_t)helping;
    return run;
}

static void fill_first_touch(struct run run, bool write)
{
    unsigned filled = engine_try(settle, write ? read_ahead(run) : run, ACCESS_OPEN, write);

    run.count = filled;
    if (filled) {
        run_set_state(run, PAGE_MAPPED);
        chunk_note_access(run, true);
    }
}

static void open_gated(struct run run, bool write)
{
    struct chunk *chunk = run.chunk;
    struct run gated = run_spread(run, IS_GATED), opened = gated;

    vmas_widen(&opened);
    run_open(opened, WANT_WRITE);
    chunk->admitted_pages += (uint16_t)gated.count;
    chunk->domain->admitted_pages += gated.count;
    if (chunk->admitted_pages > CHUNK_PAGES)
        chunk_scan_residency(chunk);
    /* Unregistering wakes the faulting thread, which must not go on to fork while we are here. */
    if (!chunk_count(chunk, IS_RESTRICTED) && !world_stopper())
        engine_try(release, (struct run){chunk, 0, CHUNK_PAGES});
    else if (page_state(chunk, run.first) == PAGE_EMPTY)
        fill_first_touch(run_head(run, 1), write);
}

/* Counts a fault on pages in one state, and tells the next pass about it. */
static void note_fault(struct run run, uint64_t now_ns)
{
    struct chunk *chunk = run.chunk;
    uint8_t code = state_in(page_state(chunk, run.first), IS_UNREADABLE)
                       ? waits_end(chunk, run.first, now_ns)
                       : 0;

    chunk->domain->counters.faults++;
    chunk->domain->counters.tier_faults[page_tier(chunk, run.first)]++;
    for (unsigned page = run.first; page < run_end(run); page++)
        if (code || !pageset_has(&chunk->touched, page))
            atomic_store_explicit(&move_state(chunk)->waits[page], code, memory_order_relaxed);
    chunk_note_access(run, false);
}

/* The run is WATCHED, SHADOWED, MOVING or STORED. Returns how many pages it has opened. */
static unsigned open_in_use(struct run run, struct access_request request)
{
    uintptr_t addr = max_u64(request.start, (uintptr_t)run_start(run));
    enum want want = request.want;

    if (admission_promotes(run)) {
        struct pageset pages = run_pages(run);

        note_fault(run, request.began_ns);
        run_promote(run);
        chunk_recount_strays(run.chunk, &pages, 0);
        return run.count;
    }
    if (page_state(run.chunk, run.first) == PAGE_STORED) {
        run = request.is_fault ? read_ahead(run) : run;
        if (admission_lets_pass(run, addr))
            want = WANT_STALE;
        else if (family_is_young())
            want = WANT_KEPT;
        else if (!shadows_are_kept(run.chunk->domain))
            want = WANT_WRITE;
    }
    note_fault(run, request.began_ns);
    if (want != WANT_STALE && vmas_widen(&run))
        want = WANT_WRITE;
    run_open_in_fault(run, want);
    return run.count;
}

/* Mostly another thread got here first. But the page may be new, or a raw madvise took its frame.
 */
static void settle_open_page(struct run run, bool write)
{
    enum page_state state = page_state(run.chunk, run.first);

    if (state == PAGE_EMPTY)
        fill_first_touch(run, write);
    else if (engine_try(settle, run, state == PAGE_MOVING ? ACCESS_READ : ACCESS_OPEN, write))
        run_open(run, WANT_WRITE);
}

static void open_in_chunk(struct chunk *chunk, struct access_request request,
                          struct obstacle *found)
{
    const struct run whole = run_within(chunk, request.start, request.end);
    const struct pageset pages = run_pages(whole);
    const bool write = request.want == WANT_WRITE;

    for_each_alike (run, chunk, &pages) {
        enum page_state state = page_state(chunk, run.first);

        if (!state_in(state, write ? IS_RESTRICTED : IS_UNREADABLE))
            continue;
        found->state = state;
        found->tier = page_tier(chunk, run.first);
        if (state == PAGE_GATED)
            open_gated(run, write);
        else
            found->pages += open_in_use(run, request);
    }
    if (request.is_fault && found->state == PAGE_FOREIGN)
        settle_open_page(whole, write);
    found->domain = chunk->domain;
    found->version = chunk->changes;
}

/* Returns whether it may have waited. */
static bool wait_for_room(uintptr_t addr)
{
    enum page_state state = PAGE_FOREIGN;
    struct domain *domain = NULL;
    struct chunk *chunk;
    bool waited = false;

    chunks_read_lock();
    chunk = chunk_find(addr);
    if (chunk) {
        state = page_state(chunk, page_index(addr));
        domain = chunk->domain;
    }
    chunks_read_unlock();
    if (state_in(state, IS_EMPTY | IS_GATED | IS_STORED))
        waited = backpressure_admit(domain, state == PAGE_GATED);
    /* Before this gate opens: a thread that gets past the last one cannot be slowed any more. */
    if (state == PAGE_GATED && domain_is_capped(domain) && tiering_is_on() && map_lock_in_fault()) {
        residency_gate_around(addr);
        map_unlock();
    }
    return waited || state == PAGE_GATED;
}

static void charge(struct obstacle found, bool is_fault, uint64_t waiting_ns, uint64_t opening_ns)
{
    _Atomic uint32_t *mean_ns = &tiers.list[found.tier].fault_ns;
    uint64_t took_ns = opening_ns + (is_fault ? trial_delivery_ns() : 0);
    uint64_t usual_ns = *mean_ns ? *mean_ns : min_u64(took_ns, FIRST_USUAL_NS);
    uint64_t most_ns = found.pages ? MOST_USUAL_TIMES * usual_ns * found.pages : NS_PER_MS;

    found.domain->counters.lost_ns +=
        waiting_ns + (tier_is_on_device(found.tier) ? took_ns : min_u64(took_ns, most_ns));
    if (!is_fault || !state_in(found.state, IS_IN_USE))
        return;
    latency_record(waiting_ns + took_ns);
    usual_ns = (usual_ns * 63 + min_u64(took_ns, MOST_USUAL_TIMES * usual_ns)) / 64;
    atomic_store_explicit(mean_ns, (uint32_t)usual_ns, memory_order_relaxed);
}

/* The caller shares fault_lock, so no fork is under way, and the tiers stay as they are. */
static struct obstacle miss(struct access_request request)
{
    struct obstacle found = {.state = PAGE_FOREIGN};
    uint64_t began_ns = request.began_ns;
    uint64_t admitted_ns = wait_for_room(request.start) ? sys_now_ns() : began_ns;

    chunks_read_lock();
    for_each_chunk (chunk, request.start, engine ? request.end : request.start) {
        lock_acquire(&chunk->lock);
        open_in_chunk(chunk, request, &found);
        lock_release(&chunk->lock);
    }
    chunks_read_unlock();
    if (found.pages)
        window_trim();
    if (found.domain)
        charge(found, request.is_fault, admitted_ns - began_ns, sys_now_ns() - admitted_ns);
    return found;
}

bool fault_serve(uintptr_t addr, bool write, uint32_t *version)
{
    struct obstacle found = miss((struct access_request){
        addr, addr + 1, write ? WANT_WRITE : WANT_READ, true, sys_now_ns()});

    *version = found.version;
    return found.state != PAGE_FOREIGN;
}

void fault_open_buffer(uintptr_t start, uintptr_t end, enum want want)
{
    fault_lock_share();
    miss((struct access_request){start, end, want, false, sys_now_ns()});
    fault_lock_unshare();
}
