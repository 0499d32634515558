#include "move/fault.h"

#include "engine/trial.h"
#include "engine/vmas.h"
#include "move/budget.h"
#include "move/chunk_state.h"
#include "move/latency.h"
#include "move/residency.h"
#include "move/shadow.h"
#include "move/stale.h"
#include "move/sweep.h"
#include "os/sys.h"
#include "space/directory.h"
#include "track/rate.h"

/* A sequential reader gets twice as much with each fault, up to this. */
#define MAX_AHEAD_PAGES 32

/* Beyond this a fault was preempted, which the thread would have been without us too. */
#define MAX_CHARGE_NS NS_PER_MS

/* A chunk's score rises by two for a write that follows a read at once, and falls by one for each
 * read. */
#define WRITES_FOLLOW_SCORE 3
#define MAX_WRITE_SCORE 8
#define LOADS_PER_WRITE_CHECK 16

/* A fault that had to wait counts as a slow one, and no more. */
static void update_mean(_Atomic uint32_t *mean_ns, uint64_t ns)
{
    uint64_t mean = *mean_ns;

    mean = mean ? (mean * 63 + min_u64(ns, 3 * mean)) / 64 : min_u64(ns, 50 * NS_PER_US);
    atomic_store_explicit(mean_ns, (uint32_t)mean, memory_order_relaxed);
}

/* Grows the run both ways over pages in `states`. */
static struct run spread(struct run run, unsigned states)
{
    while (run.first > 0 && state_in(page_state(run.chunk, run.first - 1), states)) {
        run.first--;
        run.count++;
    }
    while (run_end(run) < CHUNK_PAGES && state_in(page_state(run.chunk, run_end(run)), states))
        run.count++;
    return run;
}

/* Only stored pages are also read downwards: that is how a free list gives out a slab's objects. */
static struct run read_ahead(struct run run)
{
    struct chunk *chunk = run.chunk;
    enum page_state state = page_state(chunk, run.first);
    bool up = move_state(chunk)->ahead_end == run.first;
    bool down = move_state(chunk)->ahead_first == run_end(run) && state == PAGE_STORED;
    unsigned helping =
        move_state(chunk)->ahead_pages && (up || down)
            ? (unsigned)min_u64(2UL * move_state(chunk)->ahead_pages, MAX_AHEAD_PAGES)
            : 1;

    while (chunk->domain->adaptive && run.count < helping) {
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

/* Widens the run so that opening it splits no VMA, where they are short. */
static struct run spare_vmas(struct run run, enum want *want)
{
    enum vma_supply supply = engine_splits_vmas() ? vmas_supply() : VMAS_AMPLE;
    struct chunk *chunk = run.chunk;
    struct run whole;
    bool open_below, open_above;

    if (supply == VMAS_AMPLE)
        return run;
    *want = WANT_WRITE;
    whole = spread(run, state_in(page_state(chunk, run.first), IS_UNREADABLE) ? IS_UNREADABLE
                                                                              : IS_READ_ONLY);
    open_below = whole.first > 0 && state_in(page_state(chunk, whole.first - 1), IS_MAPPED);
    open_above =
        run_end(whole) < CHUNK_PAGES && state_in(page_state(chunk, run_end(whole)), IS_MAPPED);
    if (supply == VMAS_GONE || (!open_below && !open_above))
        return whole;
    if (open_below && (!open_above || run.first - whole.first < run_end(whole) - run_end(run)))
        return run_head(whole, run_end(run) - whole.first);
    return run_after(whole, run.first - whole.first);
}

static void fill_first_touch(struct run run, bool write)
{
    unsigned filled = engine->settle(write ? read_ahead(run) : run, ACCESS_OPEN, write);

    run.count = filled;
    if (filled) {
        run_set_state(run, PAGE_MAPPED);
        chunk_note_access(run, true);
    }
}

static void open_gated(struct run run, bool write)
{
    struct chunk *chunk = run.chunk;
    struct run gated = spread(run, IS_GATED);
    enum want want = WANT_WRITE;

    run_open(spare_vmas(gated, &want), WANT_WRITE);
    chunk->admitted_pages += (uint16_t)gated.count;
    chunk->domain->admitted_pages += gated.count;
    if (chunk->admitted_pages > CHUNK_PAGES)
        chunk_scan_residency(chunk);
    /* Unregistering wakes the faulting thread, which must not go on to fork while we are here. */
    if (!chunk_count(chunk, IS_RESTRICTED) && !world_stopper())
        engine->release((struct run){chunk, 0, CHUNK_PAGES});
    else if (page_state(chunk, run.first) == PAGE_EMPTY)
        fill_first_touch(run, write);
}

/* Pages that were hidden together wait for each other's faults, which is not time spent unused. */
static uint8_t wait_code(const struct chunk *chunk)
{
    uint64_t wait_ns = sys_now_ns() - move_state(chunk)->hidden_at_ns;
    uint64_t lost_ns = chunk->domain->counters.lost_ns - move_state(chunk)->lost_then_ns;

    /* The loss is that of all threads, and only this one's held the access up. */
    return rate_wait_code(max_u64(excess_u64(wait_ns, lost_ns), wait_ns / 8));
}

/* Counts a fault on pages in one state, and tells the next pass about it unless they only pass. */
static void note_fault(struct run run, bool passing)
{
    struct chunk *chunk = run.chunk;
    uint8_t code = state_in(page_state(chunk, run.first), IS_UNREADABLE) ? wait_code(chunk) : 0;

    chunk->domain->counters.faults++;
    chunk->domain->counters.tier_faults[page_tier(chunk, run.first)]++;
    if (passing)
        return;
    for (unsigned page = run.first; page < run_end(run); page++)
        if (code || !pageset_has(&chunk->touched, page))
            move_state(chunk)->waits[page] = code;
    chunk_note_access(run, false);
}

/* Whether a read is likely to be followed by a write, as with each Memcached item. */
static bool expects_write(struct chunk *chunk)
{
    struct move_state *state = move_state(chunk);

    if (state->write_score >= WRITES_FOLLOW_SCORE && chunk->domain->adaptive &&
        !chunk->domain->clean_limit_pages && ++state->unchecked_loads % LOADS_PER_WRITE_CHECK)
        return true;
    state->write_score -= state->write_score > 0;
    return false;
}

static void note_write(struct run run)
{
    struct move_state *state = move_state(run.chunk);

    if (run.first >= state->ahead_first && run.first < state->ahead_end)
        state->write_score = (uint8_t)min_u64(state->write_score + 2U, MAX_WRITE_SCORE);
}

static bool is_on_device(unsigned tier)
{
    return tier_is_compressed(tier) && store_is_on_device(tiers.list[tier].store);
}

static void open_in_use(struct run run, uintptr_t addr, enum want want)
{
    struct chunk *chunk = run.chunk;
    enum page_state state = page_state(chunk, run.first);
    bool passing = sweep_is_passing(chunk, run.first);

    if (state == PAGE_STORED) {
        run = read_ahead(run);
        passing = sweep_note_miss(run, addr);
        if (want == WANT_READ &&
            (expects_write(chunk) || !(passing || shadows_have_room(chunk->domain))))
            want = WANT_WRITE;
    } else if (state == PAGE_SHADOWED) {
        note_write(run);
    }
    note_fault(run, passing);
    run = spare_vmas(run, &want);
    /* A crawler writes each page, and leaves it as it was. */
    if (passing && want == WANT_WRITE && !is_on_device(page_tier(chunk, run.first)))
        run_open_keeping_copies(run);
    else
        run_open_in_fault(run, want);
}

/* Returns the state that stood in the way, or PAGE_FOREIGN if none did. */
static enum page_state serve_locked(struct run run, uintptr_t addr, bool write)
{
    enum page_state state = page_state(run.chunk, run.first);

    if (state == PAGE_GATED) {
        open_gated(run, write);
        return state;
    }
    if (state == PAGE_EMPTY) {
        fill_first_touch(run, write);
        return PAGE_FOREIGN;
    }
    if (state_in(state, IS_UNREADABLE) || (write && state_in(state, IS_READ_ONLY))) {
        open_in_use(run, addr, write ? WANT_WRITE : WANT_READ);
        return state;
    }
    /* Mostly another thread got here first. But a raw madvise may have taken the frame. */
    if (engine->settle(run, state == PAGE_MOVING ? moving_access(run.chunk) : ACCESS_OPEN, write))
        run_open(run, WANT_WRITE);
    return PAGE_FOREIGN;
}

static void admit(uintptr_t addr)
{
    enum page_state state = PAGE_FOREIGN;
    struct domain *domain = NULL;
    struct chunk *chunk;
    bool in_order = false;

    chunks_read_lock();
    chunk = chunk_find(addr);
    if (chunk) {
        in_order = move_state(chunk)->ahead_pages > 1;
        state = page_state(chunk, page_index(addr));
        domain = chunk->domain;
    }
    chunks_read_unlock();
    if (state_in(state, IS_EMPTY | IS_GATED | IS_STORED))
        budget_admit(domain, state == PAGE_GATED);
    if (state == PAGE_STORED)
        budget_pace_sweep(domain, in_order);
    /* Before this gate opens: a thread that gets past the last one cannot be slowed any more. */
    if (state == PAGE_GATED && domain_is_capped(domain) && tiering_is_on() && map_lock_in_fault()) {
        residency_gate_around(addr);
        map_unlock();
    }
}

static bool serve(uintptr_t addr, bool write, uint32_t *version)
{
    uint64_t began_ns = sys_now_ns();
    enum page_state state = PAGE_FOREIGN;
    struct domain *domain = NULL;
    struct chunk *chunk;
    unsigned tier = 0;
    uint64_t admitted_ns, took_ns;

    admit(addr);
    admitted_ns = sys_now_ns();
    chunks_read_lock();
    chunk = chunk_find(addr);
    if (chunk && engine) {
        lock_acquire(&chunk->lock);
        tier = page_tier(chunk, page_index(addr));
        state = serve_locked((struct run){chunk, page_index(addr), 1}, addr, write);
        *version = chunk->changes;
        domain = chunk->domain;
        lock_release(&chunk->lock);
    }
    chunks_read_unlock();
    if (!domain)
        return false;
    took_ns = sys_now_ns() - began_ns + trial_delivery_ns();
    domain->counters.lost_ns +=
        is_on_device(tier) ? took_ns : min_u64(took_ns, admitted_ns - began_ns + MAX_CHARGE_NS);
    if (state_in(state, IS_IN_USE)) {
        latency_record(took_ns);
        update_mean(&tiers.list[tier].fault_ns, took_ns);
    }
    return state != PAGE_FOREIGN;
}

const struct fault_service page_faults = {.serve = serve};

static void prefetch_run(struct run run, enum want want)
{
    unsigned closed = want == WANT_READ ? IS_UNREADABLE : IS_RESTRICTED;
    struct pageset pages = run_pages(run);

    pages = chunk_select(run.chunk, &pages, closed);
    for_each_alike (part, run.chunk, &pages) {
        enum page_state state = page_state(run.chunk, part.first);
        struct run opened;
        enum want granted;

        if (!state_in(state, closed))
            continue;
        if (state == PAGE_STORED)
            sweep_note_return(run.chunk->domain, part.count);
        if (state != PAGE_GATED)
            note_fault(part, false);
        granted = state != PAGE_STORED || shadows_have_room(run.chunk->domain) ? want : WANT_WRITE;
        opened = spare_vmas(part, &granted);
        run_open_in_fault(opened, granted);
    }
}

void fault_prefetch(uintptr_t start, uintptr_t end, enum want want)
{
    uint64_t began_ns = sys_now_ns();
    struct domain *domain = NULL;

    admit(start);
    fault_lock_share();
    chunks_read_lock();
    for_each_chunk (chunk, start, end) {
        lock_acquire(&chunk->lock);
        prefetch_run(run_within(chunk, start, end), want);
        domain = chunk->domain;
        lock_release(&chunk->lock);
    }
    chunks_read_unlock();
    fault_lock_unshare();
    if (domain)
        domain->counters.lost_ns += sys_now_ns() - began_ns;
}
