#include "background/maintenance.h"

#include "background/capacity.h"
#include "background/chunk_state.h"
#include "background/dictionary.h"
#include "background/loop.h"
#include "engine/engine.h"
#include "engine/staging.h"
#include "engine/vmas.h"
#include "move/huge.h"
#include "move/residency.h"
#include "move/shadow.h"
#include "move/stop.h"
#include "os/sys.h"
#include "settings/config.h"
#include "space/directory.h"
#include "space/hold_table.h"

/* Of the interval. */
#define RECOMPRESS_DIVISOR 20

static void retire_chunks(void)
{
    struct chunk *retired = NULL;

    map_lock();
    for_each_chunk (chunk, 0, ADDRESS_END) {
        if (chunk_count(chunk, IS_MANAGED))
            continue;
        chunk_lock_both(chunk);
        chunk_scan_residency(chunk);
        staging_free(engine_state(chunk)->staging);
        engine_state(chunk)->staging = NULL;
        chunk_unlink(chunk);
        chunk_unlock_both(chunk);
        scan_state(chunk)->next_retired = retired;
        retired = chunk;
    }
    map_unlock();
    if (retired)
        chunks_wait_for_readers();
    while (retired) {
        struct chunk *next = scan_state(retired)->next_retired;

        chunk_free(retired);
        retired = next;
    }
}

static void tidy_chunk(struct chunk *chunk)
{
    struct domain *domain = chunk->domain;
    struct pageset settled = pageset_range(0, CHUNK_PAGES);

    chunk_claim_locked(chunk);
    /* The others may be in a window. */
    settled = pageset_without(&settled, &chunk->touched);
    for (unsigned tier = 1; tier < tiers.count; tier++)
        if (chunk_has_shadows(chunk, tier) &&
            !(tier_is_compressed(tier) ? shadows_are_kept(domain) : tiers.shadow))
            chunk_drop_shadows(chunk, &settled, tier, CHUNK_PAGES);
    /*
     * Memory that was freed, or let in and never used, could otherwise be filled without waiting.
     */
    if (domain_is_capped(domain) && domain_room_pages(domain, 0) < (int64_t)domain->pages[0] / 2)
        chunk_gate(chunk);
    if (!chunk_count(chunk, IS_RESTRICTED) && !pageset_is_empty(&engine_state(chunk)->registered))
        engine_try(release, (struct run){chunk, 0, CHUNK_PAGES});
    chunk_rebuild_huge(chunk);
    chunk_unclaim_locked(chunk);
}

static void compact(struct mover *mover, unsigned tier)
{
    struct store *store = tiers.list[tier].store;
    bool worthwhile;

    mover_lock_share();
    worthwhile = store_compact_begin(store);
    mover_lock_unshare();
    for_each_chunk (chunk, 0, worthwhile ? ADDRESS_END : 0) {
        if (!chunk->copy_pages[tier])
            continue;
        chunk_claim_locked(chunk);
        for (unsigned page = 0; page < CHUNK_PAGES; page++)
            if (page_copy_tier(chunk, page) == tier && !pageset_has(&chunk->filled, page))
                store_relocate(store, &chunk->handles[page]);
        chunk_unclaim_locked(chunk);
        capacity_enforce_often(mover);
    }
    mover_lock_share();
    if (worthwhile)
        store_compact_end(store);
    store_trim(store);
    mover_lock_unshare();
}

/* After a new dictionary, goes once over the last tier in memory, where pages stay longest. */
static void recompress(struct mover *mover, uint64_t deadline_ns)
{
    static unsigned swept_generation;
    static uintptr_t cursor = ADDRESS_END;
    unsigned last = tiers.count - 1;

    while (tier_is_on_device(last))
        last--;
    if (swept_generation != dictionary_generation()) {
        swept_generation = dictionary_generation();
        cursor = 0;
    }
    for_each_chunk (chunk, cursor, tier_is_compressed(last) ? ADDRESS_END : 0) {
        struct pageset pages = {{0}};

        if (sys_now_ns() >= deadline_ns || pass_lock_is_wanted())
            return;
        cursor = chunk->start + chunk_size;
        if (!chunk->tier_pages[last] || !chunk->domain->adaptive)
            continue;
        for (unsigned page = 0; page < CHUNK_PAGES; page++)
            if (page_tier(chunk, page) == last)
                pageset_add(&pages, page);
        mover_move(mover, chunk, &pages, last, MOVE_RECOMPRESS);
        capacity_enforce_often(mover);
    }
    cursor = ADDRESS_END;
}

void maintenance_run(struct mover *mover, uint64_t deadline_ns)
{
    if (vmas_reserve_was_needed()) {
        map_lock();
        tiering_yield_vmas();
        map_unlock();
    }
    retire_chunks();
    holders_reap();
    for_each_chunk (chunk, 0, ADDRESS_END)
        if (chunk_count(chunk, IS_MANAGED & ~IS_STORED))
            tidy_chunk(chunk);
    /* Rewriting a pool that a child shares would make a second copy of it. */
    if (family_shares())
        return;
    recompress(mover, min_u64(deadline_ns, sys_now_ns() + config.interval_ns / RECOMPRESS_DIVISOR));
    for (unsigned tier = tiers.ram_count; tier < tiers.count; tier++)
        compact(mover, tier);
}
