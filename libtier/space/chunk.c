#include "space/chunk.h"

#include "os/log.h"
#include "os/sys.h"
#include "space/cold_marks.h"

HOT_DATA size_t page_size;
HOT_DATA size_t chunk_size;

static _Atomic int64_t protection_boundaries, shadow_boundaries;

struct run run_within(struct chunk *chunk, uintptr_t start, uintptr_t end)
{
    size_t first = excess_u64(start, chunk->start) / page_size;
    size_t last = (min_u64(end - chunk->start, chunk_size) + page_size - 1) / page_size;

    return (struct run){chunk, (unsigned)first, (unsigned)(last - first)};
}

struct run run_next(struct chunk *chunk, const struct pageset *set, unsigned page)
{
    struct run run = {chunk, pageset_next(set, page), 0};

    while (run_end(run) < CHUNK_PAGES && pageset_has(set, run_end(run)))
        run.count++;
    return run;
}

struct run run_next_alike(struct chunk *chunk, const struct pageset *set, unsigned page)
{
    struct run run = {chunk, pageset_next(set, page), 0};

    while (run_end(run) < CHUNK_PAGES && pageset_has(set, run_end(run)) &&
           chunk->places[run_end(run)] == chunk->places[run.first] &&
           page_copy_tier(chunk, run_end(run)) == page_copy_tier(chunk, run.first))
        run.count++;
    return run;
}

struct run run_spread(struct run run, unsigned states)
{
    while (run.first > 0 && state_in(page_state(run.chunk, run.first - 1), states)) {
        run.first--;
        run.count++;
    }
    while (run_end(run) < CHUNK_PAGES && state_in(page_state(run.chunk, run_end(run)), states))
        run.count++;
    return run;
}

static int protection_class(enum page_state state)
{
    if (state == PAGE_STORED && tiers.guards)
        return 0;
    return state_in(state, IS_UNREADABLE) ? 2 : state_in(state, IS_READ_ONLY);
}

static bool is_ram_copy(unsigned copy_tier)
{
    return copy_tier && !tier_is_compressed(copy_tier);
}

static void count_boundaries(const struct chunk *chunk, unsigned page, struct page was,
                             struct page next)
{
    int protection = 0;
    int shadow = 0;

    for (unsigned other = page - 1; other != page + 3; other += 2) {
        int class;
        bool ram_copy;

        if (other >= CHUNK_PAGES)
            continue;
        class = protection_class(page_state(chunk, other));
        ram_copy = is_ram_copy(page_copy_tier(chunk, other));
        protection +=
            (class != protection_class(next.state)) - (class != protection_class(was.state));
        shadow +=
            (ram_copy != is_ram_copy(next.copy_tier)) - (ram_copy != is_ram_copy(was.copy_tier));
    }
    if (protection)
        protection_boundaries += protection;
    if (shadow)
        shadow_boundaries += shadow;
}

/* The chunk's counts have one writer, the holder of its lock. */
static void bump(_Atomic uint16_t *count, int sign)
{
    atomic_store_explicit(count, (uint16_t)(*count + sign), memory_order_relaxed);
}

static void count_tier(struct chunk *chunk, struct page page, int sign)
{
    if (!state_in(page.state, IS_IN_USE))
        return;
    bump(&chunk->tier_pages[page.tier], sign);
    chunk->domain->pages[page.tier] += (uint64_t)sign;
}

static void count_copy(struct chunk *chunk, struct page page, int sign)
{
    struct domain *domain = chunk->domain;
    uint64_t bytes = page_size * (uint64_t)sign;

    if (!page.copy_tier)
        return;
    bump(&chunk->copy_pages[page.copy_tier], sign);
    if (tier_is_compressed(page.copy_tier)) {
        struct store *store = tiers.list[page.copy_tier].store;

        bytes = page.filled ? 0 : store_object_bytes(store, page.handle) * (uint64_t)sign;
        domain->object_bytes[page.copy_tier] += bytes;
    }
    if (page.state != PAGE_STORED) {
        domain->shadow_pages[page.copy_tier] += (uint64_t)sign;
        domain->shadow_bytes += bytes;
    }
}

void page_set(struct chunk *chunk, unsigned page, struct page next)
{
    struct page was = page_get(chunk, page);

    if (!state_in(next.state, page_successors(was.state)) || !page_is_consistent(next))
        log_fatal("internal error: the page at %#lx cannot go from state %d to %d",
                  chunk->start + page * page_size, was.state, next.state);
    bump(&chunk->state_pages[was.state], -1);
    bump(&chunk->state_pages[next.state], 1);
    if (was.tier != next.tier ||
        state_in(was.state, IS_IN_USE) != state_in(next.state, IS_IN_USE)) {
        count_tier(chunk, next, 1);
        count_tier(chunk, was, -1);
    }
    if (was.copy_tier != next.copy_tier || was.handle != next.handle ||
        (was.state == PAGE_STORED) != (next.state == PAGE_STORED)) {
        count_copy(chunk, was, -1);
        count_copy(chunk, next, 1);
    }
    if (next.tier > was.tier)
        cold_mark_set((char *)chunk->start + page * page_size);
    else if (!state_in(next.state, IS_IN_USE))
        cold_mark_clear((char *)chunk->start + page * page_size);
    if (state_in(next.state, IS_RESIDENT) && !state_in(was.state, IS_RESIDENT))
        pageset_add(&chunk->arrived, page);
    count_boundaries(chunk, page, was, next);
    chunk->copy_tiers[page / 2] ^=
        (uint8_t)((page_copy_tier(chunk, page) ^ next.copy_tier) << page % 2 * 4);
    chunk->handles[page] = next.handle;
    chunk->twins[page] = 0;
    (next.filled ? pageset_add : pageset_remove)(&chunk->filled, page);
    atomic_store_explicit(&chunk->places[page], (uint8_t)(next.state | next.tier << 4),
                          memory_order_release);
    pageset_add(&chunk->changed, page);
    chunk->changes++;
}

void run_set_state(struct run run, enum page_state state)
{
    for (unsigned page = run.first; page < run_end(run); page++) {
        struct page next = page_get(run.chunk, page);

        next.state = state;
        if (!state_in(state, IS_IN_USE))
            next.tier = 0;
        page_set(run.chunk, page, next);
    }
}

unsigned chunk_count(const struct chunk *chunk, unsigned states)
{
    unsigned count = 0;

    for (enum page_state state = 0; state < PAGE_STATES; state++)
        if (state_in(state, states))
            count += chunk->state_pages[state];
    return count;
}

struct pageset chunk_select(const struct chunk *chunk, const struct pageset *among, unsigned states)
{
    struct pageset selected = among ? *among : pageset_range(0, CHUNK_PAGES);
    unsigned count = chunk_count(chunk, states);

    if (!count)
        return (struct pageset){{0}};
    if (count == CHUNK_PAGES)
        return selected;
    for_each_page (page, &selected)
        if (!state_in(page_state(chunk, page), states))
            pageset_remove(&selected, page);
    return selected;
}

void chunk_note_access(struct run run, bool first_use)
{
    for (unsigned page = run.first; page < run_end(run); page++) {
        pageset_add(&run.chunk->touched, page);
        if (first_use)
            pageset_add(&run.chunk->fresh, page);
    }
    atomic_store_explicit(&run.chunk->touched_ns, sys_now_ns(), memory_order_relaxed);
}

int64_t chunks_protection_boundaries(void)
{
    return protection_boundaries;
}

int64_t chunks_shadow_boundaries(void)
{
    return shadow_boundaries;
}

int chunk_boundary_growth(const struct chunk *chunk, const struct pageset *pages,
                          enum page_state state)
{
    int growth = 0;

    for (unsigned page = 1; page < CHUNK_PAGES; page++) {
        int left = protection_class(page_state(chunk, page - 1));
        int right = protection_class(page_state(chunk, page));

        growth -= left != right;
        growth += (pageset_has(pages, page - 1) ? protection_class(state) : left) !=
                  (pageset_has(pages, page) ? protection_class(state) : right);
    }
    return growth;
}

void chunk_lock_both(struct chunk *chunk)
{
    lock_acquire(&chunk->move_lock);
    lock_acquire(&chunk->lock);
}

void chunk_unlock_both(struct chunk *chunk)
{
    lock_release(&chunk->lock);
    lock_release(&chunk->move_lock);
}

void chunk_claim(struct chunk *chunk)
{
    mover_lock_share();
    lock_acquire(&chunk->move_lock);
}

void chunk_unclaim(struct chunk *chunk)
{
    lock_release(&chunk->move_lock);
    mover_lock_unshare();
}

void chunk_claim_locked(struct chunk *chunk)
{
    chunk_claim(chunk);
    lock_acquire(&chunk->lock);
}

void chunk_unclaim_locked(struct chunk *chunk)
{
    lock_release(&chunk->lock);
    chunk_unclaim(chunk);
}

bool chunk_try_claim_locked(struct chunk *chunk)
{
    if (!mover_lock_try_share())
        return false;
    if (lock_try(&chunk->move_lock)) {
        if (lock_try(&chunk->lock))
            return true;
        lock_release(&chunk->move_lock);
    }
    mover_lock_unshare();
    return false;
}
