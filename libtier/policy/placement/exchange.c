/* Which pages change places between the tiers. */
#include "policy/balance.h"
#include "policy/placement/placement.h"

/* A page displaces one that is used at most a third as often: less is within the error of both. */
#define EXCHANGE_MARGIN (LEVELS_PER_OCTAVE * 13 / 8)

static bool region_rises(const struct policy *policy, const struct region *region)
{
    return plan_pages_in(region, 1, policy->ram_tiers) && region->seen.last_use != USE_NONE;
}

/* A compressed page rises by its next fault, so only slow `ram` needs this. */
static bool page_rises(const struct policy *policy, const struct region *region, unsigned page)
{
    const struct page_info *info = &region->pages[page];
    const struct policy_tier *tiers = policy->input->tiers;

    return info->tier < policy->ram_tiers && !info->hidden &&
           (info->uses || (placement_use_will_last(region) && region->seen.last_use >= USE_MOST)) &&
           rate_of_page(region, page) * PLACEMENT_PAYBACK_EPOCHS *
                   (float)tiers[info->tier].access_ns >
               (float)(tiers[0].move_ns + tiers[info->tier].move_ns);
}

/* Room for what keeps coming into tier 0 by itself, so that the program need not wait for it. */
static uint64_t headroom_pages(const struct policy *policy, struct placement *placement)
{
    uint64_t before = placement->arrived_pages;

    placement->arrived_pages = policy->input->returned_pages;
    for_each_region (region, policy)
        placement->arrived_pages += pageset_count(&region->fresh);
    return min_u64(
        max_u64(min_u64(before, placement->arrived_pages), balance_share_pages(policy, 256)),
        balance_share_pages(policy, 16));
}

bool placement_fit(struct policy *policy, struct placement *placement, unsigned shed_tier)
{
    struct balance_rules rules = {
        .region_rises = region_rises,
        .page_rises = page_rises,
        .margin = EXCHANGE_MARGIN,
        .headroom_pages = headroom_pages(policy, placement),
        .shed_tier = shed_tier,
    };

    /* Close to the cgroup's limit, being slow is better than being killed. */
    if (policy->input->pressure > 0.5 && rules.shed_tier >= policy->ram_tiers)
        rules.shed_pages =
            (uint64_t)((double)policy->used_pages[0] * (policy->input->pressure - 0.5) / 3);
    return (balance(policy, &rules).evicted_pages || policy->input->forced_pages) &&
           plan_room_pages(policy, 0) <= balance_share_pages(policy, 12);
}
