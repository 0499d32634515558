#include "policy/papers/profile.h"

#include "policy/balance.h"
#include "policy/papers/ranking.h"

/* The pages that the bits count as used may have faulted or been sampled too. */
static unsigned used_pages(const struct region *region)
{
    const struct window *window = &region->seen.window;
    struct pageset named = pageset_union(&region->touched, &region->sampled);
    uint64_t counted = 0;

    if (region->seen.last_use >= USE_MOST || region->seen.last_use == USE_UNKNOWN)
        counted = region->mapped_pages;
    else if (region->seen.last_use == USE_SOME)
        counted = (window->used_pages + window->later_pages) / max_u64(window->epochs, 1);
    return (unsigned)max_u64(counted, pageset_count(&named));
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
    struct balance_rules rules = {.region_rises = region_rises, .margin = LEVELS_PER_OCTAVE / 2};

    balance(policy, &rules);
    ranking_plan_watches(policy);
}

uint8_t profile_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    (void)policy;
    return rate_level((1 + region->notes.profile.hotness) / CHUNK_PAGES *
                      ranking_rate(region, page));
}
