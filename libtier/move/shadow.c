#include "move/shadow.h"

#include "move/restore.h"
#include "space/directory.h"

#define RECLAIM_FACTOR 10

/* Elsewhere a page that stays does so for long, and its copy would make the process grow. */
bool shadows_are_kept(const struct domain *domain)
{
    return tiers.shadow && (!domain->adaptive || domain->spilling);
}

unsigned chunk_drop_shadows(struct chunk *chunk, const struct pageset *among, unsigned tier,
                            uint64_t limit)
{
    struct pageset candidates = chunk_select(chunk, among, IS_AT_REST | IS_WATCHED);
    unsigned dropped = 0;

    for_each_alike (found, chunk, &candidates) {
        struct run run = run_head(found, (unsigned)min_u64(found.count, limit - dropped));
        enum page_state state = page_state(chunk, run.first);

        if (page_copy_tier(chunk, run.first) != tier || !run.count)
            continue;
        if (state == PAGE_SHADOWED)
            run_open(run, WANT_WRITE);
        else
            run_drop_copies(run, state == PAGE_STALE ? PAGE_MAPPED : state);
        dropped += run.count;
    }
    return dropped;
}

static unsigned drop_from(struct chunk *chunk, unsigned tier, uint64_t limit)
{
    unsigned dropped;

    if (!chunk_has_shadows(chunk, tier))
        return 0;
    chunk_claim_locked(chunk);
    dropped = chunk_drop_shadows(chunk, NULL, tier, limit);
    chunk_unclaim_locked(chunk);
    return dropped;
}

uint64_t shadows_reclaim(unsigned tier, uint64_t needed_pages, const struct chunk *last)
{
    /* Each call goes on where the one before stopped, so the oldest shadows tend to go first. */
    static atomic_uintptr_t cursor;
    const uintptr_t resume = cursor;
    const uintptr_t bounds[2][2] = {{resume, ADDRESS_END}, {0, resume}};
    uint64_t wanted = needed_pages * RECLAIM_FACTOR;
    uint64_t dropped = 0;

    if (!tier_shadow_pages(tier))
        return 0;
    for (unsigned lap = 0; lap < 2; lap++) {
        for_each_chunk (chunk, bounds[lap][0], bounds[lap][1]) {
            if (chunk != last)
                dropped += drop_from(chunk, tier, wanted - dropped);
            if (dropped >= wanted) {
                cursor = chunk->start;
                return dropped;
            }
        }
    }
    if (last && dropped < needed_pages)
        dropped += drop_from((struct chunk *)last, tier, wanted - dropped);
    return dropped;
}
