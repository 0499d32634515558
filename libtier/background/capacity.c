#include "background/capacity.h"

#include "background/growth.h"
#include "background/loop.h"
#include "background/pressure.h"
#include "background/spill.h"
#include "move/backpressure.h"
#include "move/chunk_state.h"
#include "move/shadow.h"
#include "os/log.h"
#include "os/mem.h"
#include "os/sys.h"
#include "space/directory.h"

#define BUSY_TICK_NS (2 * NS_PER_MS)
#define GROWING_TICK_NS (10 * NS_PER_MS)
#define CAPPED_TICK_NS (50 * NS_PER_MS)
#define STUCK_REST_NS (100 * NS_PER_MS)
#define UNLIMITED_REST_NS NS_PER_S

#define POOL_PAGES_PER_FRAME 4

static struct capacity {
    uint64_t retry_ns[MAX_DOMAINS], counted_ns[MAX_DOMAINS];
    uint64_t next_limits_ns;
    bool watching_limits;
    uint64_t next_look_ns;
} state ZEROED_IN_CHILD;

/* Tier 0 spills last, and it is the one that faults wait for. So the last spill says if all is
 * full. */
static void add(struct move_result *all, struct move_result last)
{
    all->moved += last.moved;
    all->full = last.full;
}

/* Near the limit of the cgroup or of all nodes, only compression helps, and the slowest `ram` tier
 * goes first. */
static struct move_result relieve_ram(struct mover *mover, struct domain *domain)
{
    unsigned file = spill_tier_for_any_page(tiers.ram_count);
    struct move_result all = {0};

    for (unsigned tier = tiers.count; tier-- > 1 && ram_room_pages() < 0;)
        shadows_reclaim(tier, (uint64_t)-ram_room_pages(), NULL);
    /* A page in a pool is colder than any in `ram`, and frees only a part of a frame. */
    for (unsigned tier = file; tier-- > tiers.ram_count && ram_room_pages() < 0;)
        add(&all, spill(mover, domain, tier, file,
                        POOL_PAGES_PER_FRAME *
                            ((uint64_t)-ram_room_pages() + domain_slack_pages(domain, 0))));
    for (unsigned tier = tiers.ram_count; tier-- > 0;) {
        int64_t room = ram_room_pages() - (int64_t)domain->admitted_pages;

        if (room < 0)
            add(&all, spill(mover, domain, tier, tiers.ram_count,
                            (uint64_t)-room + domain_slack_pages(domain, tier)));
    }
    return all;
}

/* Without this count, pages that cannot leave would have the working set evicted without end. */
static void count_immovable(struct domain *domain)
{
    uint64_t *counted_ns = &state.counted_ns[domain - domains];
    bool must_compress =
        (tiers.ram_count == 1 || domain_room_pages(domain, tiers.ram_count - 1) <= 0) &&
        !spill_tier_for_any_page(tiers.ram_count);
    uint64_t count = 0;

    if ((!domain->immovable_pages && domain_room_pages(domain, 0) >= 0) ||
        sys_now_ns() < *counted_ns + GROWING_TICK_NS)
        return;
    for_each_chunk (chunk, 0, ADDRESS_END) {
        struct pageset pages;

        if (chunk->domain != domain || !chunk->tier_pages[0])
            continue;
        chunk_claim_locked(chunk);
        pages = must_compress
                    ? pageset_union(&chunk->pinned, &move_state(chunk)->incompressible.pages)
                    : chunk->pinned;
        for_each_page (page, &pages)
            count += state_in(page_state(chunk, page), IS_RESIDENT) && page_tier(chunk, page) == 0;
        chunk_unclaim_locked(chunk);
    }
    domain->immovable_pages = count;
    *counted_ns = sys_now_ns();
}

/* Returns whether there is more to do at once. */
static bool reclaim_domain(struct mover *mover, struct domain *domain)
{
    uint64_t *retry_ns = &state.retry_ns[domain - domains];
    struct move_result all;
    int64_t room = 0;

    if (sys_now_ns() < *retry_ns)
        return false;
    count_immovable(domain);
    all = relieve_ram(mover, domain);
    for (unsigned tier = tiers.ram_count; tier-- > 0;) {
        room = domain_room_pages(domain, tier);
        if (room < 0 && tier > 0 && shadows_reclaim(tier, (uint64_t)-room, NULL))
            room = domain_room_pages(domain, tier);
        if (room < 0)
            add(&all, spill(mover, domain, tier, tier + 1,
                            (uint64_t)-room + domain_slack_pages(domain, tier)));
    }
    /*
     * Nobody is slowed while it is stuck. An excess that came after the spill proves nothing. Full
     * tiers go on taking a few pages, in place of those that come back, but that is no progress.
     */
    domain->reclaim_stuck = (!all.moved || all.full) && room < 0 &&
                            domain_room_pages(domain, 0) < 0 && !pass_lock_is_wanted();
    if (domain->reclaim_stuck)
        *retry_ns = sys_now_ns() + STUCK_REST_NS;
    if (domain->immovable_pages > domain_cap_pages(domain) ||
        (domain->reclaim_stuck &&
         domain_excess_pages(domain) > CHUNK_PAGES + domain_slack_pages(domain, 0)))
        log_warn_once("tier 0 is over its size, and no page can leave it: they are incompressible "
                      "or pinned, or the other tiers are full");
    backpressure_progress();
    return all.moved && !domain->reclaim_stuck && domain_excess_pages(domain);
}

uint64_t capacity_enforce(struct mover *mover)
{
    uint64_t rest_ns = UNLIMITED_REST_NS;
    bool capped = tiers.several_nodes;

    for (unsigned number = 0; number < domain_count; number++)
        capped = capped || (domains[number].in_use && domain_is_capped(&domains[number]));
    if (capped)
        rest_ns = growth_scan_capped() ? GROWING_TICK_NS : CAPPED_TICK_NS;
    if (sys_now_ns() >= state.next_limits_ns) {
        state.watching_limits = pressure_update() || tiers.several_nodes;
        state.next_limits_ns =
            sys_now_ns() +
            (state.watching_limits ? min_u64(rest_ns, CAPPED_TICK_NS) : UNLIMITED_REST_NS);
    }
    if (state.watching_limits)
        rest_ns = min_u64(rest_ns, CAPPED_TICK_NS);
    for (unsigned number = 0; number < domain_count; number++)
        if (domains[number].in_use && reclaim_domain(mover, &domains[number]))
            rest_ns = 0;
    return rest_ns;
}

void capacity_enforce_often(struct mover *mover)
{
    if (sys_now_ns() >= state.next_look_ns)
        state.next_look_ns = capacity_enforce(mover) ? sys_now_ns() + BUSY_TICK_NS : 0;
}
