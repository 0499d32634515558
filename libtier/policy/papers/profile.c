#include "policy/papers/profile.h"

#include <math.h>

#include "policy/balance.h"

static unsigned used_pages(const struct region *region)
{
    unsigned touched = pageset_count(&region->touched);

    if (region->seen.last_use >= USE_MOST || region->seen.last_use == USE_UNKNOWN)
        return (unsigned)max_u64(region->mapped_pages, touched);
    if (region->seen.last_use == USE_SOME)
        return region->seen.window.used_pages + touched;
    return touched;
}

bool profile_update(struct policy *policy)
{
    for_each_region (region, policy) {
        struct profile_notes *notes = &region->notes.profile;
        float used = (float)used_pages(region);

        /* A region's first figure stands alone, so that it does not start out looking cold. */
        notes->hotness = notes->started ? (notes->hotness + used) / 2 : used;
        notes->hotness = notes->hotness < 1e-3F ? 0 : notes->hotness;
        notes->started = true;
        notes->heat = (uint8_t)(HEAT_MIN + 24 * log2f(1 + notes->hotness));
    }
    return policy->epoch % PROFILE_EPOCHS == 0;
}

void profile_place(struct policy *policy, struct region *region, unsigned tier)
{
    if (region->tier_pages[tier] == region->in_use_pages)
        return;
    for (unsigned page = 0; page < CHUNK_PAGES && plan_room_pages(policy, tier); page++)
        if (!(region->pages[page].flags & (tier < region->pages[page].tier ? INFO_COLD : INFO_HOT)))
            plan_move(policy, region, page, tier);
}

/* The regions that the model wants in tier 0 compete for it by heat. */
static bool region_rises(const struct policy *policy, const struct region *region)
{
    return policy->epoch % PROFILE_EPOCHS == 0 && region->notes.profile.tier == 0;
}

void profile_finish(struct policy *policy)
{
    struct balance_rules rules = {.region_rises = region_rises, .margin = 12};

    balance(policy, &rules);
    plan_region_watches(policy);
}

uint8_t profile_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    (void)policy;
    (void)page;
    return (uint8_t)max_u64(region->notes.profile.heat, HEAT_MIN);
}
