#include "move/transaction.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>

#include "arch/cpu.h"
#include "engine/frames.h"
#include "engine/staging.h"
#include "engine/userfault.h"
#include "move/chunk_state.h"
#include "move/hazards.h"
#include "move/restore.h"
#include "os/mem.h"
#include "os/numa.h"
#include "os/sys.h"
#include "space/hold_table.h"

/* The mover's staging area starts with one batch for each of these. */
enum slot {
    SLOT_SNAPSHOT, /* what is compressed; keeps its frames from batch to batch */
    SLOT_DECODED,  /* a copy, to compare; one page is enough */
    SLOT_STAGE,    /* new frames for a `ram` tier */
    SLOT_SCRATCH,  /* old frames on their way out; two batches, since they gather here */
};

static char *slot_start(const struct transaction *tx, enum slot slot)
{
    return tx->staging + (size_t)slot * BATCH_PAGES * page_size;
}

/* Pages are packed, so the neighbours in a run are neighbours here too. */
static char *slot_of(const struct transaction *tx, enum slot slot, unsigned page)
{
    size_t skipped = slot == SLOT_SCRATCH ? *tx->spent_frames : 0;

    return slot_start(tx, slot) + (skipped + tx->slots[page]) * page_size;
}

static struct run page_run(const struct transaction *tx, unsigned page)
{
    return (struct run){tx->chunk, page, 1};
}

void run_copy_live(char *to, struct run run)
{
    cpu_copy(to, run_start(run), run_bytes(run));
}

/*
 * Copies `pages` to their slots, and returns those that it could read. A thread may unmap them
 * without a wrapper, and an engine that allows this hears of it too late. So the kernel copies.
 */
static struct pageset read_pages(const struct transaction *tx, const struct pageset *pages,
                                 enum slot slot)
{
    struct iovec from[BATCH_PAGES], to[BATCH_PAGES];
    struct pageset read = *pages;
    long result = -ENOSYS;
    size_t count = 0;

    for_each_run (run, tx->chunk, pages) {
        from[count] = (struct iovec){run_start(run), run_bytes(run)};
        to[count++] = (struct iovec){slot_of(tx, slot, run.first), run_bytes(run)};
    }
    if (count && !engine_fails_system_calls())
        result = sys(SYS_process_vm_readv, sys_certain(SYS_gettid), to, count, from, count, 0);
    if (result < 0 && result != -EFAULT) {
        for (size_t at = 0; at < count; at++)
            cpu_copy(to[at].iov_base, from[at].iov_base, from[at].iov_len);
        return read;
    }
    for_each_page (page, pages) {
        result -= (long)page_size;
        if (result < 0)
            pageset_remove(&read, page);
    }
    return read;
}

static void give_up(struct run run, enum access access)
{
    engine->relax(run, access, ACCESS_OPEN);
    run_drop_copies(run, PAGE_MAPPED);
}

struct pageset transaction_clean_pages(struct chunk *chunk, const struct pageset *pages,
                                       unsigned tier)
{
    struct engine_state *state = engine_state(chunk);
    struct pageset clean = chunk_select(chunk, pages, IS_SHADOWED);

    if (!tier_is_compressed(tier) || pageset_is_empty(&clean) || !hazards_spare_shadows())
        return (struct pageset){{0}};
    /* Doubt falls on the shadows of today, and not on those that later faults will leave. */
    if (state->copies_unsure) {
        state->unsure = chunk_select(chunk, NULL, IS_SHADOWED | IS_WATCHED);
        state->copies_unsure = false;
    }
    clean = pageset_without(&clean, &state->unsure);
    for_each_page (page, &clean)
        if (page_copy_tier(chunk, page) != tier)
            pageset_remove(&clean, page);
    return clean;
}

/* The transaction owns these copies from now on, so that no fault frees one while it is read. */
static void take_copies(struct transaction *tx, struct run run)
{
    for (unsigned index = run.first; index < run_end(run); index++) {
        struct page page = page_get(tx->chunk, index);

        tx->handles[tx->slots[index]] = page.handle;
        pageset_add(&tx->doubtful, index);
        if (page.filled)
            pageset_add(&tx->filled, index);
        page_set(tx->chunk, index, (struct page){.state = PAGE_MOVING, .tier = page.tier});
    }
}

static void begin_run(struct transaction *tx, struct run run)
{
    struct page page = page_get(tx->chunk, run.first);
    struct pageset begun;

    if (page.state == PAGE_WATCHED)
        engine->relax(run, ACCESS_HIDDEN, ACCESS_READ);
    begun = engine->tighten(run, page.state == PAGE_MAPPED ? ACCESS_OPEN : ACCESS_READ,
                            moving_access(tx->chunk));
    if (pageset_is_empty(&begun)) {
        if (page.state == PAGE_WATCHED)
            give_up(run, ACCESS_READ);
        return;
    }
    if (!page.copy_tier || page.copy_tier != tx->tier) {
        run_drop_copies(run, PAGE_MOVING);
    } else if (tier_is_compressed(tx->tier)) {
        take_copies(tx, run);
    } else {
        run_set_state(run, PAGE_MOVING);
        tx->clean = pageset_union(&tx->clean, &begun);
    }
    tx->pages = pageset_union(&tx->pages, &begun);
}

void transaction_begin(struct transaction *tx)
{
    struct chunk *chunk = tx->chunk;
    struct pageset asked = chunk_select(chunk, &tx->pages, IS_RESIDENT);
    struct pageset held;
    uint8_t slot = 0;

    tx->pages = (struct pageset){{0}};
    if (!tiering_is_on())
        return;
    asked = pageset_without(&asked, &chunk->pinned);
    holds_exclude(chunk, &asked);
    move_state(chunk)->migrating = !tier_is_compressed(tx->tier);
    tx->pages = tx->clean = transaction_clean_pages(chunk, &asked, tx->tier);
    for_each_run (run, chunk, &tx->clean)
        run_set_state(run, PAGE_MOVING);
    asked = pageset_without(&asked, &tx->clean);
    for_each_page (page, &asked)
        tx->slots[page] = slot++;
    tx->slots_used = slot;
    for_each_alike (run, chunk, &asked)
        if (page_tier(chunk, run.first) != tx->tier)
            begin_run(tx, run);
    engine_state(chunk)->unsure = pageset_without(&engine_state(chunk)->unsure, &tx->pages);
    move_state(chunk)->split |= !pageset_is_empty(&tx->pages);

    /* See holds_select(): I/O that began just before the protection may still write. */
    asked = pageset_common(&asked, &tx->pages);
    held = holds_select(chunk, &asked);
    for_each_alike (run, chunk, &held)
        give_up(run, moving_access(chunk));
}

static bool copy_is_current(const struct transaction *tx, unsigned page, const char *snapshot)
{
    const struct page copy = {.copy_tier = tx->tier, .handle = tx->handles[tx->slots[page]]};
    char *decoded = slot_start(tx, SLOT_DECODED);

    /* The checksum is enough to tell most changed pages, but proves nothing about the others. */
    if (!store_matches(tiers.list[tx->tier].store, copy.handle, snapshot))
        return false;
    copy_decode(copy, (uintptr_t)run_start(page_run(tx, page)), decoded);
    return memcmp(decoded, snapshot, page_size) == 0;
}

static void compress_page(struct transaction *tx, unsigned page, bool was_read)
{
    struct store *store = tiers.list[tx->tier].store;
    char *snapshot = slot_of(tx, SLOT_SNAPSHOT, page);
    uint64_t *handle = &tx->handles[tx->slots[page]];
    bool has_object = pageset_has(&tx->doubtful, page) && !pageset_has(&tx->filled, page);
    bool moving = was_read && page_state(tx->chunk, page) == PAGE_MOVING;
    uint64_t word;
    int error = 0;

    if (moving && has_object && copy_is_current(tx, page, snapshot)) {
        pageset_add(&tx->reused, page);
        pageset_add(&tx->ready, page);
        return;
    }
    if (has_object)
        store_drop(store, *handle);
    if (!moving)
        return;
    if (store_page_is_filled(snapshot, &word)) {
        if (pageset_has(&tx->filled, page) && word == *handle)
            pageset_add(&tx->reused, page);
        pageset_add(&tx->filled, page);
        *handle = word;
    } else {
        pageset_remove(&tx->filled, page);
        error = tx->full ? -ENOSPC : store_put(store, snapshot, handle);
    }
    if (error == -E2BIG)
        pageset_add(&tx->incompressible, page);
    else if (error)
        tx->full = true;
    else
        pageset_add(&tx->ready, page);
}

static void compress(struct transaction *tx)
{
    struct pageset dirty = pageset_without(&tx->pages, &tx->clean);
    /* A codec must not see its input change. */
    struct pageset read = read_pages(tx, &dirty, SLOT_SNAPSHOT);

    tx->ready = tx->clean;
    for_each_page (page, &dirty)
        compress_page(tx, page, pageset_has(&read, page));
}

/* A node that is full does not refuse: the kernel takes the frame from another. */
static void drop_strays(struct transaction *tx, struct run run, uint64_t nodes)
{
    int found[BATCH_PAGES];

    if (!nodes || !tiers.several_nodes ||
        nodes_locate(slot_of(tx, SLOT_STAGE, run.first), run.count, found) < 0)
        return;
    for (unsigned at = 0; at < run.count; at++) {
        if (found[at] >= 0 && found[at] < MAX_NODES && !(nodes >> found[at] & 1)) {
            pageset_remove(&tx->ready, run.first + at);
            tx->full = true;
        }
    }
}

/* A blocking migration unmaps, copies and remaps, as the kernel's own does, where it can. */
static bool copies_unmapped(const struct transaction *tx)
{
    return tx->blocking && userfault_can_move();
}

static void stage(struct transaction *tx)
{
    struct pageset dirty = pageset_without(&tx->pages, &tx->clean);
    uint64_t nodes = tiers.list[tx->tier].nodes;

    for_each_run (run, tx->chunk, &dirty)
        if (run.count > 1 || copies_unmapped(tx))
            sys(SYS_madvise, slot_of(tx, SLOT_STAGE, run.first), run_bytes(run),
                MADV_POPULATE_WRITE);
    if (!copies_unmapped(tx))
        dirty = read_pages(tx, &dirty, SLOT_STAGE);
    tx->ready = pageset_union(&dirty, &tx->clean);
    for_each_run (run, tx->chunk, &dirty)
        if (tx->placed)
            drop_strays(tx, run, nodes);
    /* With UFFDIO_MOVE the commit compares, once no device can write any more. */
    if (userfault_can_move())
        return;
    for_each_page (page, &tx->clean) {
        struct run run = page_run(tx, page);

        if (memcmp(run_start(run), staging_shadow(run), page_size) != 0)
            pageset_remove(&tx->ready, page);
    }
}

void transaction_copy(struct transaction *tx)
{
    if (tier_is_compressed(tx->tier))
        compress(tx);
    else
        stage(tx);
}

static struct pageset commit_compressed(struct transaction *tx, struct pageset valid)
{
    struct chunk *chunk = tx->chunk;
    /* Only UFFDIO_MOVE can tell more about a dirty page than its protection and the holds did. */
    struct pageset unseen = engine_takes_frames() ? pageset_common(&valid, &tx->clean) : valid;
    char *scratch = slot_start(tx, SLOT_SCRATCH) + (*tx->spent_frames + tx->slots_used) * page_size;
    struct pageset done = frames_drop(chunk, &unseen, scratch);

    if (frames_drop_by_move())
        tx->slots_used += pageset_count(&unseen);
    valid = pageset_without(&valid, &unseen);
    for_each_run (run, chunk, &valid) {
        struct pageset evicted = engine->evict(run, slot_of(tx, SLOT_SNAPSHOT, run.first),
                                               slot_of(tx, SLOT_SCRATCH, run.first));

        done = pageset_union(&done, &evicted);
    }
    for_each_page (index, &tx->ready) {
        struct page page = page_get(chunk, index);

        if (!pageset_has(&tx->clean, index)) {
            page.handle = tx->handles[tx->slots[index]];
            page.filled = pageset_has(&tx->filled, index);
        }
        page.state = PAGE_STORED;
        page.tier = page.copy_tier = tx->tier;
        if (pageset_has(&done, index))
            page_set(chunk, index, page);
        else if (!pageset_has(&tx->clean, index) && !page.filled)
            store_drop(tiers.list[tx->tier].store, page.handle);
    }
    chunk->domain->counters.demotions += pageset_count(&done);
    return done;
}

static struct pageset commit_frames(struct transaction *tx, struct pageset valid)
{
    struct chunk *chunk = tx->chunk;
    struct domain_counters *counters = &chunk->domain->counters;
    struct pageset done = {{0}};

    for_each_alike (run, chunk, &valid) {
        unsigned from = page_tier(chunk, run.first);
        bool clean = pageset_has(&tx->clean, run.first);
        struct swap swap = {
            .incoming = clean ? staging_shadow(run) : slot_of(tx, SLOT_STAGE, run.first),
            .scratch = slot_of(tx, SLOT_SCRATCH, run.first),
            .tier = tx->tier,
            .keep_shadow = tx->keep_shadows && tx->tier < from && chunk_obtain_staging(chunk),
            .from_shadow = clean,
            .unfilled = !clean && copies_unmapped(tx),
        };
        struct pageset swapped = frames_swap(run, &swap);

        for_each_page (page, &swapped)
            page_set(chunk, page,
                     (struct page){.state = swap.keep_shadow ? PAGE_SHADOWED : PAGE_MAPPED,
                                   .tier = tx->tier,
                                   .copy_tier = swap.keep_shadow ? from : 0});
        *(tx->tier < from ? &counters->promotions : &counters->demotions) +=
            pageset_count(&swapped);
        done = pageset_union(&done, &swapped);
    }
    return done;
}

void transaction_commit(struct transaction *tx)
{
    struct chunk *chunk = tx->chunk;
    struct domain_counters *counters = &chunk->domain->counters;
    struct pageset valid = chunk_select(chunk, &tx->ready, IS_MOVING);
    struct pageset done, left, aborted;

    holds_exclude(chunk, &valid);
    done = tier_is_compressed(tx->tier) ? commit_compressed(tx, valid) : commit_frames(tx, valid);
    tx->committed = pageset_count(&done);

    /* Pages that the tier refused were not aborted, and are not busy. */
    left = chunk_select(chunk, &tx->pages, IS_MOVING);
    aborted = pageset_without(&tx->pages, &done);
    for_each_page (page, &left) {
        if (pageset_has(&tx->incompressible, page))
            backoff_add(&move_state(chunk)->incompressible, page, BACKOFF_INCOMPRESSIBLE);
        if (pageset_has(&tx->incompressible, page) || (tx->full && !pageset_has(&tx->ready, page)))
            pageset_remove(&aborted, page);
    }
    for_each_alike (run, chunk, &left)
        give_up(run, moving_access(chunk));
    for_each_page (page, &aborted)
        backoff_add(&move_state(chunk)->busy, page, BACKOFF_BUSY);

    left = pageset_union(&tx->clean, &tx->reused);
    done = pageset_common(&done, &left);
    counters->shadow_demotions += pageset_count(&done);
    if (!tx->blocking) {
        counters->tx_commits += tx->committed;
        counters->tx_aborts += pageset_count(&aborted);
    }
}

void transaction_end(struct transaction *tx)
{
    if (tier_is_compressed(tx->tier)) {
        /* A call for each few scattered pages would cost as much as taking them did. */
        *tx->spent_frames += engine_takes_frames() ? tx->slots_used : 0;
        if (*tx->spent_frames < BATCH_PAGES / 2)
            return;
    } else if (pageset_is_empty(&tx->pages)) {
        return;
    }
    mem_discard(slot_start(tx, SLOT_STAGE), 3 * page_size * BATCH_PAGES);
    *tx->spent_frames = 0;
}
