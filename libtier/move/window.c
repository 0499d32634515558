#include "move/window.h"

#include <errno.h>
#include <string.h>

#include "engine/frames.h"
#include "engine/hazards.h"
#include "os/mem.h"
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
} * _Atomic windows[SHARDS];

static uint16_t twin_number(unsigned shard, unsigned slot)
{
    return (uint16_t)(shard * SLOTS + slot + 1);
}

static struct window *create_window(unsigned shard)
{
    struct window *window = mem_alloc(sizeof(*window)), *other = NULL;

    if (!window || atomic_compare_exchange_strong(&windows[shard], &other, window))
        return window;
    mem_free(window, sizeof(*window));
    return other;
}

void window_add(struct run run, const char *bytes)
{
    unsigned shard = own_shard();
    struct window *window = windows[shard] ? windows[shard] : create_window(shard);

    if (!window || !lock_try(&window->lock))
        return;
    if (!window->staging)
        window->staging = staging_alloc();
    window->is_used = true;
    for (unsigned at = 0; window->staging && at < run.count && window->count < SLOTS; at++) {
        unsigned slot = (window->first + window->count++) % SLOTS;

        memcpy(window->staging + slot * page_size, bytes + at * page_size, page_size);
        window->addrs[slot] = (uintptr_t)run_start(run) + at * page_size;
        run.chunk->twins[run.first + at] = twin_number(shard, slot);
    }
    lock_release(&window->lock);
}

/* Finds `page` a copy that holds `bytes`. Its old one stays. */
static int copy_changed(struct page *page, char *twin, const char *bytes)
{
    struct store *store = tiers.list[page->copy_tier].store;
    bool was_filled = page->filled;
    uint64_t old = page->handle;

    page->filled = store_page_is_filled(bytes, &page->handle);
    if (page->filled || (!was_filled && store_patch(store, old, twin, bytes, &page->handle) == 0))
        return 0;
    /* A fault must not wait for a disk to take another page. */
    return store_is_on_device(store) ? -EAGAIN : store_put(store, bytes, &page->handle);
}

/* The page has been withdrawn. It comes back if its tier has no place for what it holds now. */
static void settle(struct run page, char *twin, const char *bytes)
{
    struct domain_counters *counters = &page.chunk->domain->counters;
    const struct page was = page_get(page.chunk, page.first);
    const bool changed = memcmp(twin, bytes, page_size) != 0;
    struct page next = was;

    next.state = PAGE_STORED;
    next.tier = was.copy_tier;
    if (changed && copy_changed(&next, twin, bytes) < 0) {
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

/* The run's pages were given the window's first slots. Its chunk is claimed and locked. */
static void evict_run(struct window *window, unsigned shard, struct run whole)
{
    struct chunk *chunk = whole.chunk;
    struct pageset pages = {{0}};

    for (unsigned page = whole.first; page < run_end(whole); page++)
        if (chunk->twins[page] ==
                twin_number(shard, (window->first + page - whole.first) % SLOTS) &&
            !pageset_has(&chunk->pinned, page) && !pageset_has(&chunk->hot, page))
            pageset_add(&pages, page);
    holds_exclude(chunk, &pages);
    for_each_run (run, chunk, &pages) {
        char *bytes = window->staging + chunk_size + window->spent_pages * page_size;
        struct pageset gone = engine->withdraw(run, bytes);

        window->spent_pages += run.count;
        for_each_page (page, &gone)
            settle((struct run){chunk, page, 1},
                   window->staging + (window->first + page - whole.first) % SLOTS * page_size,
                   bytes + (page - run.first) * page_size);
    }
}

/* Neighbours in one chunk leave in one call. */
static void evict_down_to(struct window *window, unsigned shard, unsigned kept)
{
    chunks_read_lock();
    while (window->count > kept) {
        uintptr_t addr = window->addrs[window->first];
        struct run run = {chunk_find(addr), page_index(addr), 1};

        while (run.count < window->count - kept && run_end(run) < CHUNK_PAGES &&
               window->addrs[(window->first + run.count) % SLOTS] == addr + run_bytes(run))
            run.count++;
        if (run.chunk && chunk_try_claim_locked(run.chunk)) {
            if (tiering_is_on() && hazards_are_absent(run.chunk))
                evict_run(window, shard, run);
            chunk_unclaim_locked(run.chunk);
        }
        window->first = (window->first + run.count) % SLOTS;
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
    unsigned shard = own_shard();
    struct window *window = windows[shard];

    if (!window || !lock_try(&window->lock))
        return;
    if (window->count >= LEAST_STAY + LEAVING_PAGES)
        evict_down_to(window, shard, LEAST_STAY);
    lock_release(&window->lock);
}

void windows_empty(void)
{
    mover_lock_share();
    for (unsigned shard = 0; shard < SHARDS; shard++) {
        struct window *window = windows[shard];

        if (!window || !lock_try(&window->lock))
            continue;
        evict_down_to(window, shard, 0);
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
