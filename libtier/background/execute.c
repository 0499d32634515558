#include "background/execute.h"

#include "background/accessed.h"
#include "background/dictionary.h"
#include "move/waits.h"
#include "os/sys.h"
#include "space/directory.h"

/* Until moves have been timed: copying a frame between nodes. */
#define HANDLING_NS 4000

/* Moves after which earlier ones have lost half of their weight. */
#define HANDLING_MEMORY_PAGES 1024.0

/* For a `ram` tier, and for a compressed one. */
static double handling_ns[2] = {HANDLING_NS, HANDLING_NS};

uint32_t execute_handling_ns(unsigned tier)
{
    return (uint32_t)handling_ns[tier_is_compressed(tier)];
}

static unsigned timed_move(struct mover *mover, struct chunk *chunk, const struct pageset *pages,
                           unsigned tier)
{
    uint64_t began_ns = sys_thread_cpu_ns();
    unsigned moved = mover_move(mover, chunk, pages, tier, MOVE_IF_IDLE).moved;
    unsigned asked = pageset_count(pages);
    double *mean_ns = &handling_ns[tier_is_compressed(tier)];
    struct store_stats stats = {0};
    uint64_t took_ns = sys_thread_cpu_ns() - began_ns;

    if (!moved)
        return 0;
    if (tier_is_compressed(tier))
        store_read_stats(tiers.list[tier].store, &stats);
    took_ns = excess_u64(took_ns, (uint64_t)asked * stats.encode_ns);
    *mean_ns += ((double)took_ns - *mean_ns * asked) / (asked + HANDLING_MEMORY_PAGES);
    return moved;
}

/* A page with a compressed copy goes where that is, since it needs no encode there. */
static void evict_to_copies(struct mover *mover, struct chunk *chunk, struct pageset *pages)
{
    struct pageset copied[MAX_TIERS] = {0};

    chunk_claim_locked(chunk);
    for_each_page (page, pages)
        if (page_state(chunk, page) != PAGE_STORED)
            pageset_add(&copied[page_copy_tier(chunk, page)], page);
    chunk_unclaim_locked(chunk);
    for (unsigned tier = tiers.ram_count; tier < tiers.count; tier++) {
        if (!pageset_is_empty(&copied[tier]))
            mover_move(mover, chunk, &copied[tier], tier, MOVE_IF_IDLE);
        *pages = pageset_without(pages, &copied[tier]);
    }
}

void execute_move(struct mover *mover, struct chunk *chunk, const struct policy_move *move)
{
    struct pageset arriving = move->pages;
    unsigned tier = move->target;

    if (tier == MOVE_WATCH || (tier < tiers.count && tier_is_compressed(tier)))
        waits_begin(chunk);
    /* The plan may be older than a fork. */
    if (family_shares()) {
        chunk_claim_locked(chunk);
        for_each_page (page, &move->pages)
            if (page_is_shared(chunk, page))
                pageset_remove(&arriving, page);
        chunk_unclaim_locked(chunk);
    }
    if (tier == MOVE_WATCH) {
        mover_watch(chunk, &arriving);
        return;
    }
    if (tier < tiers.count) {
        /* What is compressed now would be compressed again. The move will be planned again. */
        if (tier_is_compressed(tier) && dictionary_request())
            return;
        for_each_page (page, &arriving)
            if (page_tier(chunk, page) == tier)
                pageset_remove(&arriving, page);
        if (tier_is_compressed(tier))
            evict_to_copies(mover, chunk, &arriving);
        /* Copying a page is no access of the program's. */
        if (!pageset_is_empty(&arriving) && timed_move(mover, chunk, &arriving, tier) &&
            !tier_is_compressed(tier))
            accessed_clear(chunk, &arriving);
    }
    if (chunk_count(chunk, IS_WATCHED))
        mover_unwatch(chunk, &move->pages);
}
