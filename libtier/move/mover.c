#include "move/mover.h"

#include <errno.h>

#include "engine/vmas.h"
#include "move/backpressure.h"
#include "move/chunk_state.h"
#include "move/huge.h"
#include "move/residency.h"
#include "move/restore.h"
#include "move/shadow.h"
#include "move/transaction.h"
#include "move/waits.h"
#include "os/numa.h"
#include "space/hold_table.h"

void mover_finish(struct mover *mover)
{
    mover_lock_share();
    staging_free(mover->staging);
    mover_lock_unshare();
    *mover = (struct mover){0};
}

/* Those of `pages` that are elsewhere, and those of them that need a new place in the tier. */
static struct pageset elsewhere(struct chunk *chunk, const struct pageset *pages, unsigned tier,
                                unsigned flags, struct pageset *placeless)
{
    struct pageset moving = chunk_select(chunk, pages, IS_IN_USE);

    moving = pageset_without(&moving, &chunk->pinned);
    *placeless = (struct pageset){{0}};
    for_each_page (page, &moving) {
        unsigned from = page_tier(chunk, page);

        if ((from == tier && !(flags & MOVE_RECOMPRESS)) ||
            ((flags & MOVE_IF_IDLE) && from < tier && pageset_has(&chunk->touched, page)))
            pageset_remove(&moving, page);
        else if (!tier || page_copy_tier(chunk, page) != tier)
            pageset_add(placeless, page);
    }
    return moving;
}

/* Leaves out as many of the placeless pages as a `ram` tier has no room for. Returns how many. */
static unsigned fit(struct chunk *chunk, struct pageset *pages, const struct pageset *placeless,
                    unsigned tier)
{
    int64_t room = domain_room_pages(chunk->domain, tier);
    unsigned left_out = 0;

    for_each_page (page, placeless) {
        if (room-- <= 0) {
            pageset_remove(pages, page);
            left_out++;
        }
    }
    return left_out;
}

static int recompress(struct chunk *chunk, unsigned index, unsigned tier, char *buffer)
{
    struct page was = page_get(chunk, index);
    struct page next = was;
    struct store *from = tiers.list[was.tier].store;
    struct store *to = tiers.list[tier].store;
    int error = 0;

    if (was.state != PAGE_STORED ||
        (from == to && (was.filled || !store_is_outdated(to, was.handle))))
        return -EALREADY;
    if (from == to) {
        copy_decode(was, chunk->start + index * page_size, buffer);
        error = store_put(to, buffer, &next.handle);
    } else if (!was.filled) {
        error = store_copy(from, was.handle, to, &next.handle);
    }
    if (error == -EBADMSG)
        copy_decode(was, chunk->start + index * page_size, buffer);
    if (error == -E2BIG)
        backoff_add(&move_state(chunk)->incompressible, index, BACKOFF_INCOMPRESSIBLE);
    if (error)
        return error;
    next.tier = next.copy_tier = tier;
    page_set(chunk, index, next);
    if (!was.filled)
        store_drop(from, was.handle);
    chunk->domain->counters.demotions += tier > was.tier;
    chunk->domain->counters.promotions += tier < was.tier;
    return 0;
}

/* Entered and left with the chunk locked. Lets faults in between the pages. */
static void move_stored(struct mover *mover, struct chunk *chunk, const struct pageset *stored,
                        unsigned tier, unsigned flags, struct move_result *result)
{
    if (!tier_is_compressed(tier)) {
        bool has_room = (flags & MOVE_ASKED) || shadows_are_kept(chunk->domain);
        enum want want = has_room && vmas_spare() > 0 ? WANT_READ : WANT_WRITE;

        if (vmas_allow(chunk, stored, want == WANT_READ ? PAGE_SHADOWED : PAGE_MAPPED)) {
            pages_open(chunk, stored, want, tier);
            result->moved += pageset_count(stored);
        }
        return;
    }
    for_each_page (page, stored) {
        int error = recompress(chunk, page, tier, mover->staging);

        result->moved += !error;
        result->full |= error == -ENOSPC || error == -ENOMEM;
        lock_release(&chunk->lock);
        lock_acquire(&chunk->lock);
    }
}

static void copy(void *tx)
{
    transaction_copy(tx);
}

/* Entered and left with the chunk locked. */
static void move_resident(struct transaction *tx, struct move_result *result)
{
    struct lock *lock = &tx->chunk->lock;
    struct thread_placement saved;

    transaction_begin(tx);
    if (pageset_is_empty(&tx->pages))
        return;
    /* For the commit too: NUMA balancing would pull a shadow that we read towards this thread. */
    saved = nodes_prefer_thread(tier_is_compressed(tx->tier) ? 0 : tiers.list[tx->tier].nodes);
    tx->placed = saved.changed;
    if (tx->blocking) {
        engine_read_locked(copy, tx);
    } else {
        lock_release(lock);
        transaction_copy(tx);
        lock_acquire(lock);
    }
    transaction_commit(tx);
    nodes_restore_thread(&saved);
    result->moved += tx->committed;
    result->full |= tx->full;
}

/* Returns how many pages found no room. */
static unsigned move_batch(struct mover *mover, struct chunk *chunk, const struct pageset *asked,
                           unsigned tier, unsigned flags, struct move_result *result)
{
    struct transaction tx = {.chunk = chunk, .tier = tier, .blocking = !tiers.transactional};
    struct pageset pages, placeless, stored;
    struct move_result batch = {0};
    unsigned left_out = 0;
    bool safe;

    chunk_claim(chunk);
    if (!mover->staging)
        mover->staging = staging_alloc();
    if (!mover->staging || !tiering_is_on() || tier >= tiers.count) {
        chunk_unclaim(chunk);
        return 0;
    }
    lock_acquire(&chunk->lock);
    pages = transaction_clean_pages(chunk, asked, tier);
    lock_release(&chunk->lock);
    pages = pageset_without(asked, &pages);
    safe = frames_prepare(chunk, &pages);
    lock_acquire(&chunk->lock);
    pages = elsewhere(chunk, asked, tier, flags, &placeless);
    if (!tier_is_compressed(tier) && !(tier == 0 && (flags & MOVE_ASKED)))
        left_out = fit(chunk, &pages, &placeless, tier);
    if (!pageset_is_empty(&pages))
        chunk_keep_split(chunk, tier);
    if (tier_is_compressed(tier))
        chunk_split_frames(chunk, &pages);
    stored = chunk_select(chunk, &pages, IS_STORED);
    if (safe)
        tx.pages = pageset_without(&pages, &stored);
    mover->spent.start = mover->staging + chunk_size;
    tx.spent = &mover->spent;
    tx.staging = mover->staging;
    tx.keep_shadows = tiers.shadow && vmas_spare() > BATCH_PAGES;
    move_resident(&tx, &batch);
    stored = chunk_select(chunk, &stored, IS_STORED);
    move_stored(mover, chunk, &stored, tier, flags, &batch);
    if (batch.moved && !tier_is_compressed(tier) && (tx.may_stray || !pageset_is_empty(&stored))) {
        unsigned strays = chunk_recount_strays(chunk, &pages, tier);

        batch.moved -= strays;
        batch.full |= strays;
    }
    lock_release(&chunk->lock);
    transaction_end(&tx);
    if (tier_is_compressed(tier))
        store_flush(tiers.list[tier].store);
    chunk_unclaim(chunk);
    result->moved += batch.moved;
    return batch.full ? pageset_count(&pages) - batch.moved + left_out : left_out;
}

struct move_result mover_move(struct mover *mover, struct chunk *chunk, const struct pageset *pages,
                              unsigned tier, unsigned flags)
{
    struct move_result result = {0};
    struct pageset resident;
    bool allowed;

    chunk_claim_locked(chunk);
    resident = chunk_select(chunk, pages, IS_RESIDENT);
    allowed =
        tiering_is_on() && (!tier_is_compressed(tier) || vmas_allow(chunk, &resident, PAGE_STORED));
    chunk_unclaim_locked(chunk);
    for (struct pageset rest = *pages; allowed && !pageset_is_empty(&rest);) {
        struct pageset batch = pageset_take_first(&rest, BATCH_PAGES);
        unsigned refused;

        /* Shadows never cause a refusal: as long as there are any, they make room. */
        do {
            refused = move_batch(mover, chunk, &batch, tier, flags, &result);
        } while (refused && shadows_reclaim(tier, refused, chunk));
        result.full |= refused;
        backpressure_progress();
    }
    if (result.moved && !tier_is_compressed(tier)) {
        chunk_claim_locked(chunk);
        chunk_rebuild_huge(chunk);
        chunk_unclaim_locked(chunk);
    }
    return result;
}

static void hide(struct run run)
{
    bool open = state_in(page_state(run.chunk, run.first), IS_WRITABLE);
    bool loses_copy = open && !tier_is_compressed(page_copy_tier(run.chunk, run.first));
    struct pageset hidden = engine->tighten(run, open ? ACCESS_OPEN : ACCESS_READ, ACCESS_HIDDEN);

    for_each_run (part, run.chunk, &hidden) {
        (loses_copy ? run_drop_copies : run_set_state)(part, PAGE_WATCHED);
        waits_begin_run(part);
    }
    move_state(run.chunk)->split = true;
}

void mover_watch(struct chunk *chunk, const struct pageset *pages)
{
    struct pageset wanted;
    bool allowed;

    chunk_claim(chunk);
    allowed = tiering_is_on() && frames_prepare(chunk, pages);
    lock_acquire(&chunk->lock);
    wanted = chunk_select(chunk, pages, IS_AT_REST);
    wanted = pageset_without(&wanted, &chunk->pinned);
    holds_exclude(chunk, &wanted);
    if (allowed && tiering_is_on() && vmas_allow(chunk, &wanted, PAGE_WATCHED))
        for_each_alike (run, chunk, &wanted)
            hide(run);
    chunk_unclaim_locked(chunk);
}

void mover_unwatch(struct chunk *chunk, const struct pageset *pages)
{
    struct pageset watched;

    chunk_claim_locked(chunk);
    watched = chunk_select(chunk, pages, IS_WATCHED);
    if (!pageset_is_empty(&watched) && vmas_allow(chunk, &watched, PAGE_MAPPED))
        pages_open(chunk, &watched, WANT_READ, 0);
    chunk_unclaim_locked(chunk);
}
