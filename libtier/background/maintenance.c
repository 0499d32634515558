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
#include "move/sweep.h"
#include "os/sys.h"
#include "settings/config.h"
#include "space/directory.h"
#include "space/hold_table.h"

/* A page that has stayed this long is no longer on its way out, and its copy only takes room. */
#define SHADOW_LIFE_NS (30 * NS_PER_S)

/* Of the interval. A rush's shadows expire together, and each costs the program a TLB flush. */
#define EXPIRY_DIVISOR 100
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
        sweep_forget(chunk);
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

/* Returns the time that it took. */
static uint64_t expire_shadows(struct chunk *chunk, uint64_t now_ns)
{
    uint64_t took_ns = 0;

    if (!chunk->domain->adaptive || chunk->domain->clean_limit_pages ||
        now_ns <= move_state(chunk)->shadowed_ns + SHADOW_LIFE_NS)
        return 0;
    for (unsigned tier = tiers.ram_count; tier < tiers.count; tier++) {
        if (chunk_has_shadows(chunk, tier)) {
            uint64_t began_ns = sys_now_ns();

            chunk_drop_shadows(chunk, tier, CHUNK_PAGES);
            took_ns += sys_now_ns() - began_ns;
        }
    }
    return took_ns;
}

static void tidy_chunk(struct chunk *chunk, uint64_t now_ns, uint64_t *expiring_ns)
{
    struct domain *domain = chunk->domain;

    chunk_claim_locked(chunk);
    if (*expiring_ns <= config.interval_ns / EXPIRY_DIVISOR)
        *expiring_ns += expire_shadows(chunk, now_ns);
    for (unsigned tier = 1; tier < tiers.count; tier++)
        if (chunk_has_shadows(chunk, tier) && !tiers.shadow && !domain->clean_limit_pages)
            chunk_drop_shadows(chunk, tier, CHUNK_PAGES);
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
        if (!chunk->tier_pages[last] || !chunk->domain->adaptive ||
            chunk->domain->clean_limit_pages)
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
    uint64_t now_ns = sys_now_ns();
    uint64_t expiring_ns = 0;

    if (vmas_reserve_was_needed()) {
        map_lock();
        tiering_yield_vmas();
        map_unlock();
    }
    retire_chunks();
    holders_reap();
    for_each_chunk (chunk, 0, ADDRESS_END)
        if (chunk_count(chunk, IS_MANAGED & ~IS_STORED))
            tidy_chunk(chunk, now_ns, &expiring_ns);
    recompress(mover, min_u64(deadline_ns, sys_now_ns() + config.interval_ns / RECOMPRESS_DIVISOR));
    for (unsigned tier = tiers.ram_count; tier < tiers.count; tier++)
        compact(mover, tier);
}
