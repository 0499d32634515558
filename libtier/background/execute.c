#include "background/execute.h"

#include "background/accessed.h"
#include "background/dictionary.h"
#include "os/sys.h"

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
    uint64_t took_ns;

    if (!moved)
        return 0;
    if (tier_is_compressed(tier))
        store_read_stats(tiers.list[tier].store, &stats);
    took_ns = excess_u64(sys_thread_cpu_ns() - began_ns, (uint64_t)asked * stats.encode_ns);
    *mean_ns += ((double)took_ns - *mean_ns * asked) / (asked + HANDLING_MEMORY_PAGES);
    return moved;
}

void execute_move(struct mover *mover, struct chunk *chunk, const struct policy_move *move)
{
    if (move->target == MOVE_WATCH) {
        mover_watch(chunk, &move->pages);
        return;
    }
    if (move->target < tiers.count) {
        struct pageset arriving = move->pages;

        /* What is compressed now would be compressed again. The move will be planned again. */
        if (tier_is_compressed(move->target) && dictionary_request())
            return;
        for_each_page (page, &arriving)
            if (page_tier(chunk, page) == move->target)
                pageset_remove(&arriving, page);
        /* Copying a page is no access of the program's. */
        if (timed_move(mover, chunk, &arriving, move->target) && !tier_is_compressed(move->target))
            accessed_clear(chunk, &arriving);
    }
    mover_unwatch(chunk, &move->pages);
}
