#include "move/transaction.h"

#include <errno.h>
#include <string.h>

#include "engine/hazards.h"
#include "move/chunk_state.h"
#include "move/restore.h"
#include "os/mem.h"
#include "os/numa.h"
#include "space/hold_table.h"

/* What is compressed is read to here. It keeps its frames from batch to batch. */
static struct batch snapshots(const struct transaction *tx)
{
    return (struct batch){tx->staging, tx->slots};
}

/* The new frames for a `ram` tier. */
static struct batch stage(const struct transaction *tx)
{
    return (struct batch){tx->staging + BATCH_PAGES * page_size, tx->slots};
}

static void give_up(struct run run)
{
    if (page_state(run.chunk, run.first) != PAGE_STALE)
        engine->relax(run, ACCESS_READ, ACCESS_OPEN);
    run_drop_copies(run, PAGE_MAPPED);
}

struct pageset transaction_clean_pages(struct chunk *chunk, const struct pageset *pages,
                                       unsigned tier)
{
    bool possible = tier_is_compressed(tier) && hazards_spare_shadows();
    struct pageset clean = chunk_select(chunk, pages, possible ? IS_SHADOWED : 0);

    for_each_page (page, &clean)
        if (page_copy_tier(chunk, page) != tier)
            pageset_remove(&clean, page);
    return clean;
}

static void begin_run(struct transaction *tx, struct run run)
{
    struct page page = page_get(tx->chunk, run.first);
    bool keeps_copy = page.copy_tier && page.copy_tier == tx->tier;
    struct pageset begun;

    if (page.state == PAGE_WATCHED)
        engine->relax(run, ACCESS_HIDDEN, ACCESS_READ);
    begun = engine->tighten(run, state_in(page.state, IS_WRITABLE) ? ACCESS_OPEN : ACCESS_READ,
                            ACCESS_READ);
    if (pageset_is_empty(&begun)) {
        if (page.state == PAGE_WATCHED)
            give_up(run);
        return;
    }
    (keeps_copy ? run_set_state : run_drop_copies)(run, PAGE_MOVING);
    for_each_page (index, &begun)
        tx->copies[tx->slots[index]] = page_get(tx->chunk, index);
    if (keeps_copy && !tier_is_compressed(tx->tier)) {
        tx->clean = pageset_union(&tx->clean, &begun);
        if (page.state == PAGE_STALE || !hazards_spare_shadows())
            tx->doubted = pageset_union(&tx->doubted, &begun);
    }
    tx->pages = pageset_union(&tx->pages, &begun);
}

void transaction_begin(struct transaction *tx)
{
    struct chunk *chunk = tx->chunk;
    struct pageset asked = chunk_select(chunk, &tx->pages, tiering_is_on() ? IS_RESIDENT : 0);
    struct pageset held;
    uint8_t slot = 0;

    asked = pageset_without(&asked, &chunk->pinned);
    holds_exclude(chunk, &asked);
    tx->pages = tx->clean = transaction_clean_pages(chunk, &asked, tx->tier);
    for_each_run (run, chunk, &tx->clean)
        run_set_state(run, PAGE_MOVING);
    asked = pageset_without(&asked, &tx->clean);
    for_each_page (page, &asked)
        tx->slots[page] = slot++;
    for_each_alike (run, chunk, &asked)
        if (page_tier(chunk, run.first) != tx->tier)
            begin_run(tx, run);
    move_state(chunk)->split |= !pageset_is_empty(&tx->pages);

    /* See holds_select(): I/O that began just before the protection may still write. */
    asked = pageset_common(&asked, &tx->pages);
    held = holds_select(chunk, &asked);
    for_each_alike (run, chunk, &held)
        give_up(run);
    tx->clean = pageset_without(&tx->clean, &held);
}

static bool copy_is_current(const struct transaction *tx, unsigned page, struct page copy)
{
    const char *snapshot = batch_page(snapshots(tx), page);
    char decoded[BASE_PAGE_BYTES];

    /* The checksum is enough to tell most changed pages, but proves nothing about the others. */
    if (!copy.copy_tier || copy.filled ||
        !store_matches(tiers.list[tx->tier].store, copy.handle, snapshot))
        return false;
    copy_decode(copy, tx->chunk->start + page * page_size, decoded);
    return memcmp(decoded, snapshot, page_size) == 0;
}

static int compress_page(struct transaction *tx, unsigned page)
{
    const char *snapshot = batch_page(snapshots(tx), page);
    struct page *copy = &tx->copies[tx->slots[page]];

    if (copy_is_current(tx, page, *copy))
        return 0;
    *copy = (struct page){.copy_tier = tx->tier};
    copy->filled = store_page_is_filled(snapshot, &copy->handle);
    if (copy->filled)
        return 0;
    return tx->full ? -ENOSPC : store_put(tiers.list[tx->tier].store, snapshot, &copy->handle);
}

static void compress(struct transaction *tx)
{
    struct pageset dirty = pageset_without(&tx->pages, &tx->clean);

    /* A codec must not see its input change. */
    dirty = frames_read(tx->chunk, &dirty, snapshots(tx));
    tx->ready = tx->clean;
    for_each_page (page, &dirty) {
        int error = page_state(tx->chunk, page) == PAGE_MOVING ? compress_page(tx, page) : -EBUSY;

        if (!error)
            pageset_add(&tx->ready, page);
        else if (error == -E2BIG)
            pageset_add(&tx->incompressible, page);
        else if (error != -EBUSY)
            tx->full = true;
    }
}

/* A node that is full does not refuse: the kernel takes the frame from another. */
static void drop_strays(struct transaction *tx, struct run run, uint64_t nodes)
{
    int found[BATCH_PAGES];

    if (!nodes || !tiers.several_nodes ||
        nodes_locate(batch_page(stage(tx), run.first), run.count, found) < 0)
        return;
    for (unsigned at = 0; at < run.count; at++) {
        if (found[at] >= 0 && found[at] < MAX_NODES && !(nodes >> found[at] & 1)) {
            pageset_remove(&tx->ready, run.first + at);
            tx->full = true;
        }
    }
}

void transaction_copy(struct transaction *tx)
{
    struct pageset staged;

    if (tier_is_compressed(tx->tier)) {
        compress(tx);
        return;
    }
    staged = pageset_without(&tx->pages, &tx->clean);
    staged = frames_stage(tx->chunk, &staged, stage(tx), tx->blocking);
    tx->ready = frames_unlike_shadows(tx->chunk, &tx->doubted);
    tx->ready = pageset_without(&tx->clean, &tx->ready);
    tx->ready = pageset_union(&tx->ready, &staged);
    for_each_run (run, tx->chunk, &staged)
        if (tx->placed)
            drop_strays(tx, run, tiers.list[tx->tier].nodes);
}

static struct pageset commit_compressed(struct transaction *tx, struct pageset valid)
{
    struct chunk *chunk = tx->chunk;
    const struct batch expected = snapshots(tx);
    struct pageset clean = pageset_common(&valid, &tx->clean);
    struct pageset done = pageset_without(&valid, &clean);

    clean = engine->evict(chunk, &clean, NULL, tx->spent);
    done = engine->evict(chunk, &done, &expected, tx->spent);
    done = pageset_union(&done, &clean);
    for_each_page (index, &tx->ready) {
        const struct page was = page_get(chunk, index);
        struct page next = pageset_has(&tx->clean, index) ? was : tx->copies[tx->slots[index]];
        bool is_done = pageset_has(&done, index), is_same = page_has_copy_of(next, was);
        struct page unused = is_done ? was : next;

        next.state = PAGE_STORED;
        next.tier = tx->tier;
        if (is_done)
            page_set(chunk, index, next);
        if (!is_same && unused.copy_tier && !unused.filled)
            store_drop(tiers.list[tx->tier].store, unused.handle);
        chunk->domain->counters.shadow_demotions += is_done && is_same;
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
        struct pageset pages = run_pages(run), doubted = pageset_common(&pages, &tx->doubted);
        struct swap swap = {
            .incoming = clean ? staging_shadow(run) : batch_page(stage(tx), run.first),
            .spent = tx->spent,
            .tier = tx->tier,
            .keep_shadow = tx->keep_shadows && tx->tier < from && chunk_obtain_staging(chunk),
            .from_shadow = clean,
            .is_equal = clean && pageset_is_empty(&doubted),
            .blocking = tx->blocking,
        };
        struct pageset swapped = frames_swap(run, &swap);

        for_each_page (page, &swapped)
            page_set(chunk, page,
                     (struct page){.state = swap.keep_shadow ? PAGE_SHADOWED : PAGE_MAPPED,
                                   .tier = tx->tier,
                                   .copy_tier = swap.keep_shadow ? from : 0});
        *(tx->tier < from ? &counters->promotions : &counters->demotions) +=
            pageset_count(&swapped);
        counters->shadow_demotions += clean ? pageset_count(&swapped) : 0;
        tx->may_stray |= swap.may_stray;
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
    aborted = pageset_without(&tx->pages, &done);
    left = chunk_select(chunk, &aborted, IS_MOVING);
    for_each_page (page, &left) {
        if (pageset_has(&tx->incompressible, page))
            backoff_add(&move_state(chunk)->incompressible, page, BACKOFF_INCOMPRESSIBLE);
        if (pageset_has(&tx->incompressible, page) || (tx->full && !pageset_has(&tx->ready, page)))
            pageset_remove(&aborted, page);
    }
    left = chunk_select(chunk, &tx->pages, IS_MOVING | IS_STALE);
    for_each_alike (run, chunk, &left)
        give_up(run);
    for_each_page (page, &aborted)
        backoff_add(&move_state(chunk)->busy, page, BACKOFF_BUSY);
    if (!tx->blocking) {
        counters->tx_commits += tx->committed;
        counters->tx_aborts += pageset_count(&aborted);
    }
}

void transaction_end(struct transaction *tx)
{
    spent_frames_trim(tx->spent);
    if (!tier_is_compressed(tx->tier) && !pageset_is_empty(&tx->pages))
        mem_discard(stage(tx).bytes, BATCH_PAGES * page_size);
}
