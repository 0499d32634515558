#include "move/transaction.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>

#include "arch/cpu.h"
#include "engine/frames.h"
#include "engine/staging.h"
#include "engine/userfault.h"
#include "move/chunk_state.h"
#include "move/restore.h"
#include "os/mem.h"
#include "os/numa.h"
#include "os/sys.h"
#include "space/hold_table.h"

/* The mover's staging area starts with one batch for each of these. */
enum slot {
    SLOT_SNAPSHOT, /* what is compressed; keeps its frames from batch to batch */
    SLOT_STAGE,    /* new frames for a `ram` tier */
    SLOT_SCRATCH,  /* old frames on their way out */
    SLOT_DECODED,  /* a shadow, to compare; one page is enough */
};

static char *slot_of(const struct transaction *tx, enum slot slot, unsigned page)
{
    return tx->staging + (slot * BATCH_PAGES + page - tx->window.first) * page_size;
}

static struct run page_run(const struct transaction *tx, unsigned page)
{
    return (struct run){tx->window.chunk, page, 1};
}

void run_copy_live(char *to, struct run run)
{
    cpu_copy(to, run_start(run), run_bytes(run));
}

static void give_up(struct run run, enum access access)
{
    engine->relax(run, access, ACCESS_OPEN);
    run_drop_copies(run, PAGE_MAPPED);
}

void transaction_begin(struct transaction *tx)
{
    struct chunk *chunk = tx->window.chunk;
    struct pageset asked = chunk_select(chunk, &tx->pages, IS_RESIDENT);

    tx->pages = (struct pageset){{0}};
    asked = pageset_without(&asked, &chunk->pinned);
    holds_exclude(chunk, &asked);
    move_state(chunk)->migrating = !tier_is_compressed(tx->tier);
    for_each_alike (run, chunk, &asked) {
        struct page page = page_get(chunk, run.first);
        struct pageset all = run_pages(run);
        struct pageset begun;

        if (page.tier == tx->tier || !tiering_is_on())
            continue;
        if (page.state == PAGE_WATCHED)
            engine->relax(run, ACCESS_HIDDEN, ACCESS_READ);
        begun = engine->tighten(run, page.state == PAGE_MAPPED ? ACCESS_OPEN : ACCESS_READ,
                                moving_access(chunk));
        if (pageset_is_empty(&begun)) {
            if (page.state == PAGE_WATCHED)
                give_up(run, ACCESS_READ);
            continue;
        }
        if (page.copy_tier && page.copy_tier == tx->tier) {
            run_set_state(run, PAGE_MOVING);
            tx->clean = pageset_union(&tx->clean, &all);
        } else {
            run_drop_copies(run, PAGE_MOVING);
        }
        tx->pages = pageset_union(&tx->pages, &all);
        move_state(chunk)->split = true;
    }
}

static void compress(struct transaction *tx)
{
    for_each_page (page, &tx->pages) {
        char *snapshot = slot_of(tx, SLOT_SNAPSHOT, page);
        uint64_t *handle = &tx->handles[page - tx->window.first];
        int error = 0;

        if (page_state(tx->window.chunk, page) != PAGE_MOVING)
            continue;
        /* A codec must not see its input change. */
        run_copy_live(snapshot, page_run(tx, page));
        if (pageset_has(&tx->clean, page))
            ;
        else if (store_page_is_filled(snapshot, handle))
            pageset_add(&tx->filled, page);
        else
            error = tx->full ? -ENOSPC : store_put(tiers.list[tx->tier].store, snapshot, handle);
        if (error == -E2BIG)
            pageset_add(&tx->incompressible, page);
        else if (error)
            tx->full = true;
        else
            pageset_add(&tx->ready, page);
    }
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

    tx->ready = tx->pages;
    for_each_run (run, tx->window.chunk, &dirty) {
        char *frames = slot_of(tx, SLOT_STAGE, run.first);

        if (run.count > 1 || copies_unmapped(tx))
            sys(SYS_madvise, frames, run_bytes(run), MADV_POPULATE_WRITE);
        if (!copies_unmapped(tx))
            run_copy_live(frames, run);
        if (tx->placed)
            drop_strays(tx, run, nodes);
    }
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

static bool shadow_is_current(const struct transaction *tx, unsigned index)
{
    struct page page = page_get(tx->window.chunk, index);
    const char *snapshot = slot_of(tx, SLOT_SNAPSHOT, index);
    char *decoded = slot_of(tx, SLOT_DECODED, tx->window.first);

    if (!page.filled && !engine_state(tx->window.chunk)->copies_unsure)
        return store_matches(tiers.list[tx->tier].store, page.handle, snapshot);
    copy_decode(page, (uintptr_t)run_start(page_run(tx, index)), decoded);
    return memcmp(decoded, snapshot, page_size) == 0;
}

static struct pageset commit_compressed(struct transaction *tx, struct pageset valid)
{
    struct chunk *chunk = tx->window.chunk;
    struct pageset clean = pageset_common(&valid, &tx->clean);
    struct pageset done = {{0}};

    for_each_page (page, &clean)
        if (!shadow_is_current(tx, page))
            pageset_remove(&valid, page);
    for_each_run (run, chunk, &valid) {
        struct pageset evicted = engine->evict(run, slot_of(tx, SLOT_SNAPSHOT, run.first),
                                               slot_of(tx, SLOT_SCRATCH, run.first));

        done = pageset_union(&done, &evicted);
    }
    for_each_page (index, &tx->ready) {
        struct page page = page_get(chunk, index);

        if (!pageset_has(&tx->clean, index)) {
            page.handle = tx->handles[index - tx->window.first];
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
    struct chunk *chunk = tx->window.chunk;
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
    struct chunk *chunk = tx->window.chunk;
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
            backoff_add(&move_state(chunk)->incompressible, page);
        if (pageset_has(&tx->incompressible, page) || (tx->full && !pageset_has(&tx->ready, page)))
            pageset_remove(&aborted, page);
    }
    for_each_alike (run, chunk, &left)
        give_up(run, moving_access(chunk));
    for_each_page (page, &aborted)
        backoff_add(&move_state(chunk)->busy, page);

    done = pageset_common(&done, &tx->clean);
    counters->shadow_demotions += pageset_count(&done);
    if (!tx->blocking) {
        counters->tx_commits += tx->committed;
        counters->tx_aborts += pageset_count(&aborted);
    }
}

void transaction_end(struct transaction *tx)
{
    bool has_frames =
        !tier_is_compressed(tx->tier) || (userfault_can_move() && !engine->protects_mappings);

    if (has_frames && !pageset_is_empty(&tx->pages))
        mem_discard(slot_of(tx, SLOT_STAGE, tx->window.first), 2 * page_size * BATCH_PAGES);
}
