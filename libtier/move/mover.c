#include "move/mover.h"

#include <errno.h>
#include <sys/mman.h>

#include "engine/staging.h"
#include "engine/userfault.h"
#include "engine/vmas.h"
#include "move/budget.h"
#include "move/chunk_state.h"
#include "move/hazards.h"
#include "move/huge.h"
#include "move/residency.h"
#include "move/restore.h"
#include "move/shadow.h"
#include "move/transaction.h"
#include "os/log.h"
#include "os/numa.h"
#include "os/sys.h"
#include "space/hold_table.h"

static atomic_uint forks;

void mover_note_fork(void)
{
    forks++;
}

void mover_finish(struct mover *mover)
{
    mover_lock_share();
    staging_free(mover->staging);
    mover_lock_unshare();
    *mover = (struct mover){0};
}

/*
 * UFFDIO_MOVE refuses a frame that was ever shared by a fork, until it has been written. Faking
 * that write faults, so the chunk is claimed but not locked. Clean pages on their way to `tier`
 * are dropped, and need none of this.
 */
static void unshare(struct chunk *chunk, const struct pageset *pages, unsigned tier)
{
    struct pageset shared, shadowed;

    lock_acquire(&chunk->lock);
    if (move_state(chunk)->forks_seen != forks) {
        move_state(chunk)->forks_seen = forks;
        engine_state(chunk)->maybe_shared = chunk_select(chunk, NULL, IS_MAPPED | IS_SHADOWED);
    }
    shared = pageset_common(pages, &engine_state(chunk)->maybe_shared);
    shadowed = transaction_clean_pages(chunk, &shared, tier);
    shared = pageset_without(&shared, &shadowed);
    engine_state(chunk)->maybe_shared =
        pageset_without(&engine_state(chunk)->maybe_shared, &shared);
    shadowed = chunk_select(chunk, &shared, IS_SHADOWED);
    pages_open(chunk, &shadowed, WANT_WRITE, 0);
    shared = chunk_select(chunk, &shared, IS_MAPPED);
    lock_release(&chunk->lock);
    for_each_run (run, chunk, &shared)
        sys(SYS_madvise, run_start(run), run_bytes(run), MADV_POPULATE_WRITE);
}

static bool vmas_allow(struct chunk *chunk, const struct pageset *pages, enum page_state state)
{
    int64_t spare = vmas_spare();
    int growth;

    if (!engine_splits_vmas() || spare > CHUNK_PAGES)
        return true;
    growth = chunk_boundary_growth(chunk, pages, state);
    if (growth <= 0 || growth <= spare)
        return true;
    log_warn_once("short of memory mappings, so less is tiered. Raise vm.max_map_count, or see "
                  "`tier doctor` about the uffd engine");
    return false;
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
        bool has_room = (flags & MOVE_ASKED) || shadows_have_room(chunk->domain);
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
    bool by_move = engine_takes_frames() || (userfault_can_move() && !tier_is_compressed(tier));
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
    safe = hazards_allow(chunk, by_move);
    if (safe && by_move)
        unshare(chunk, asked, tier);
    lock_acquire(&chunk->lock);
    pages = elsewhere(chunk, asked, tier, flags, &placeless);
    if (!tier_is_compressed(tier) && !(tier == 0 && (flags & MOVE_ASKED)))
        left_out = fit(chunk, &pages, &placeless, tier);
    if (!pageset_is_empty(&pages))
        chunk_keep_split(chunk, tier);
    stored = chunk_select(chunk, &pages, IS_STORED);
    if (safe)
        tx.pages = pageset_without(&pages, &stored);
    tx.spent_frames = &mover->spent_frames;
    tx.staging = mover->staging;
    tx.keep_shadows = tiers.shadow && vmas_spare() > BATCH_PAGES;
    move_resident(&tx, &batch);
    stored = chunk_select(chunk, &stored, IS_STORED);
    move_stored(mover, chunk, &stored, tier, flags, &batch);
    if (batch.moved && !tier_is_compressed(tier) &&
        (!userfault_can_move() || !pageset_is_empty(&stored))) {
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

/* Takes the first BATCH_PAGES out of `rest`, however far apart they lie. */
static struct pageset next_batch(struct pageset *rest)
{
    struct pageset batch = {{0}};
    unsigned count = 0;

    for_each_page (page, rest) {
        if (count++ == BATCH_PAGES)
            break;
        pageset_add(&batch, page);
    }
    *rest = pageset_without(rest, &batch);
    return batch;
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
        struct pageset batch = next_batch(&rest);
        unsigned refused;

        /* Shadows never cause a refusal: as long as there are any, they make room. */
        do {
            refused = move_batch(mover, chunk, &batch, tier, flags, &result);
        } while (refused && shadows_reclaim(tier, refused, chunk));
        result.full |= refused;
        budget_progress();
    }
    if (result.moved && !tier_is_compressed(tier)) {
        chunk_claim_locked(chunk);
        chunk_rebuild_huge(chunk);
        chunk_unclaim_locked(chunk);
    }
    return result;
}

/*
 * Without UFFDIO_MOVE a page is hidden by copying it, which would lose what I/O in flight is yet to
 * write. So it is protected first, and the holds are read after that: see holds_select().
 */
static struct pageset hide_open_by_copy(struct run run)
{
    struct pageset protected = engine->tighten(run, ACCESS_OPEN, ACCESS_READ);
    struct pageset held = holds_select(run.chunk, &protected);
    struct pageset hidden = {{0}};

    if (!pageset_is_empty(&protected) && pageset_is_empty(&held))
        hidden = engine->tighten(run, ACCESS_READ, ACCESS_HIDDEN);
    protected = pageset_without(&protected, &hidden);
    for_each_run (part, run.chunk, &protected)
        engine->relax(part, ACCESS_READ, ACCESS_OPEN);
    return hidden;
}

static void hide(struct run run)
{
    struct engine_state *state = engine_state(run.chunk);
    bool open = page_state(run.chunk, run.first) == PAGE_MAPPED;
    struct pageset hidden =
        open && !engine_fails_system_calls() && !engine_takes_frames()
            ? hide_open_by_copy(run)
            : engine->tighten(run, open ? ACCESS_OPEN : ACCESS_READ, ACCESS_HIDDEN);

    /* A read will make these SHADOWED, though they were open to writes. */
    if (open && page_copy_tier(run.chunk, run.first))
        state->unsure = pageset_union(&state->unsure, &hidden);
    for_each_run (part, run.chunk, &hidden)
        run_set_state(part, PAGE_WATCHED);
    move_state(run.chunk)->split = true;
}

void mover_watch(struct chunk *chunk, const struct pageset *pages)
{
    struct pageset wanted;
    bool allowed;

    chunk_claim(chunk);
    allowed = tiering_is_on() && hazards_allow(chunk, engine_takes_frames());
    if (allowed && engine_takes_frames())
        unshare(chunk, pages, 0);
    lock_acquire(&chunk->lock);
    wanted = chunk_select(chunk, pages, IS_MAPPED | IS_SHADOWED);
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
