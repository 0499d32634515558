/*
 * `waterfall` (TierScape): at the end of each window, cold regions leave tier 0 and whatever is in
 * a slower tier falls one further. A page that is used starts again from the top.
 */
#include "policy/papers/profile.h"

/* A region is cold if less than this share of it is used in an epoch. */
#define HOT_SHARE (1.0F / 16)

static void fall(struct policy *policy, struct region *region)
{
    unsigned last = policy->input->tier_count - 1;

    if (!plan_pages_in(region, 0, last))
        return;
    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        const struct page_info *info = &region->pages[page];

        if (info->tier < last && !(info->flags & INFO_HOT) &&
            plan_room_pages(policy, info->tier + 1U))
            plan_move(policy, region, page, info->tier + 1U);
    }
}

static void waterfall_plan(struct policy *policy)
{
    if (profile_update(policy)) {
        for_each_region (region, policy) {
            bool hot = region->notes.profile.hotness >= HOT_SHARE * (float)region->in_use_pages;

            region->notes.profile.tier = !hot;
            if (!hot)
                fall(policy, region);
        }
    }
    profile_finish(policy);
}

const struct policy_ops waterfall_ops = {
    .name = "waterfall",
    .observe = frequency_observe,
    .plan = waterfall_plan,
    .heat = profile_heat,
};
