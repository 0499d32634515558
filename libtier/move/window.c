#include "move/window.h"

#include <errno.h>
#include <string.h>

#include "engine/frames.h"
#include "engine/hazards.h"
#include "engine/uffd/handlers.h"
#include "engine/userfault.h"
#include "move/admission.h"
#include "move/chunk_state.h"
#include "space/directory.h"
#include "space/hold_table.h"

/*
 * A page stays for at least this many later ones: more than an instruction needs at once, and than
 * the lists that Memcached's crawler walks side by side.
 */
#define LEAST_STAY 48

/* So many leave together, and all but the first find the kernel's code in the cache. */
#define LEAVING_PAGES 8

#define SLOTS (LEAST_STAY + LEAVING_PAGES + WINDOW_RUN_PAGES)

/* Frames that have left are freed once there are this many. They are never given to other pages. */
#define SPENT_PAGES 32

/* Nobody waits for the lock, so it has no place in the order. Its holder keeps a fork away. */
static struct window {
    _Alignas(CACHE_LINE_BYTES) struct lock lock;
    char *staging; /* the twins in its first half, and frames that have left in its second */
    unsigned first, count, spent_pages;
    bool is_used; /* since the last pass */
    uintptr_t addrs[SLOTS];
} windows[SHARDS];

/* Under uffd a discard waits until another thread of ours has read its event. A move does not. */
bool windows_are_open(void)
{
    return tiering_is_on() || (tiers.mode == TIERING_DORMANT && family_is_young() &&
                               (!handlers_are_needed() || userfault_can_move()));
}

/* Of the page that came so many after the oldest. */
static unsigned slot_at(const struct window *window, unsigned later)
{
    return (window->first + later) % SLOTS;
}

static uint16_t twin_number(const struct window *window, unsigned slot)
{
    return (uint16_t)((window - windows) * SLOTS + slot + 1);
}

/*
 * Returns the thread's window, locked, or NULL. Whoever else has it may be preempted for thousands
 * of misses, and all those pages would stay. So the thread moves on to another.
 */
static struct window *take_window(void)
{
    static __thread unsigned moves;

    for (unsigned tries = 0; tries < SHARDS; tries++, moves++) {
        struct window *window = &windows[(own_shard() + moves) % SHARDS];

        if (lock_try(&window->lock))
            return window;
    }
    return NULL;
}

void window_add(struct run run, const char *bytes)
{
    struct window *window = take_window();

    if (!window)
        return;
    if (!window->staging)
        window->staging = staging_alloc();
    window->is_used = true;
    for (unsigned at = 0; window->staging && at < run.count && window->count < SLOTS; at++) {
        unsigned slot = slot_at(window, window->count++);

        memcpy(window->staging + slot * page_size, bytes + at * page_size, page_size);
        window->addrs[slot] = (uintptr_t)run_start(run) + at * page_size;
        run.chunk->twins[run.first + at] = twin_number(window, slot);
    }
    lock_release(&window->lock);
}

/* Finds `page` a copy that holds `bytes`, or fails. Its old one stays. */
static int copy_changed(struct page *page, char *twin, const char *bytes, bool may_encode)
{
    struct store *store = tiers.list[page->copy_tier].store;
    bool was_filled = page->filled;
    uint64_t old = page->handle;

    page->filled = store_page_is_filled(bytes, &page->handle);
    if (page->filled || (!was_filled && store_patch(store, old, twin, bytes, &page->handle) == 0))
        return 0;
    /* A fault must not wait for a disk to take another page. */
    return !may_encode || store_is_on_device(store) ? -EAGAIN
                                                    : store_put(store, bytes, &page->handle);
}

/* The page has been withdrawn. It comes back if what it holds now is not stored. */
static void settle(struct run page, char *twin, const char *bytes)
{
    struct domain_counters *counters = &page.chunk->domain->counters;
    const struct page was = page_get(page.chunk, page.first);
    const bool changed = memcmp(twin, bytes, page_size) != 0;
    struct page next = was;

    next.state = PAGE_STORED;
    next.tier = was.copy_tier;
    if (changed &&
        copy_changed(&next, twin, bytes, !admission_keeps_rewritten(page.chunk->domain)) < 0) {
        frames_install(page, bytes, was.tier, ACCESS_OPEN);
        next = (struct page){.state = PAGE_MAPPED, .tier = was.tier};
    } else {
        counters->demotions++;
        counters->shadow_demotions += !changed;
    }
    page_set(page.chunk, page.first, next);
    if (changed && !was.filled)
        store_drop(tiers.list[was.copy_tier].store, was.handle);
}

/* The run's pages are the window's oldest. Its chunk is claimed and locked. */
static void evict_run(struct window *window, struct run whole)
{
    struct chunk *chunk = whole.chunk;
    struct pageset pages = {{0}};

    for (unsigned page = whole.first; page < run_end(whole); page++)
        if (chunk->twins[page] == twin_number(window, slot_at(window, page - whole.first)) &&
            !pageset_has(&chunk->pinned, page) && !pageset_has(&chunk->hot, page))
            pageset_add(&pages, page);
    holds_exclude(chunk, &pages);
    for_each_run (run, chunk, &pages) {
        char *bytes = window->staging + chunk_size + window->spent_pages * page_size;
        struct pageset gone = engine->withdraw(run, bytes);

        window->spent_pages += run.count;
        move_state(chunk)->split = true;
        for_each_page (page, &gone)
            settle((struct run){chunk, page, 1},
                   window->staging + slot_at(window, page - whole.first) * page_size,
                   bytes + (page - run.first) * page_size);
    }
}

/* Neighbours in one chunk leave in one call. */
static void evict_down_to(struct window *window, unsigned kept)
{
    chunks_read_lock();
    while (window->count > kept) {
        uintptr_t addr = window->addrs[window->first];
        struct run run = {chunk_find(addr), page_index(addr), 1};

        while (run.count < window->count - kept && run_end(run) < CHUNK_PAGES &&
               window->addrs[slot_at(window, run.count)] == addr + run_bytes(run))
            run.count++;
        if (run.chunk && chunk_try_claim_locked(run.chunk)) {
            if (windows_are_open() && hazards_are_absent(run.chunk))
                evict_run(window, run);
            chunk_unclaim_locked(run.chunk);
        }
        window->first = slot_at(window, run.count);
        window->count -= run.count;
    }
    chunks_read_unlock();
    if (window->spent_pages >= SPENT_PAGES) {
        frames_drop_withdrawn(window->staging + chunk_size, window->spent_pages);
        window->spent_pages = 0;
    }
}

void window_trim(void)
{
    struct window *window = take_window();

    if (!window)
        return;
    if (window->count >= LEAST_STAY + LEAVING_PAGES)
        evict_down_to(window, LEAST_STAY);
    lock_release(&window->lock);
}

void windows_empty(void)
{
    mover_lock_share();
    for (struct window *window = windows; window < windows + SHARDS; window++) {
        if (!lock_try(&window->lock))
            continue;
        evict_down_to(window, 0);
        if (!window->is_used) {
            staging_free(window->staging);
            window->staging = NULL;
            window->spent_pages = 0;
        }
        window->is_used = false;
        lock_release(&window->lock);
    }
    mover_lock_unshare();
}
