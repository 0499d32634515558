#include "policy/papers/ranking.h"

#include <math.h>

#include "policy/papers/frequency.h"

#define FAULT_SHARE 0.05

/* A region that comes and goes is placed by its accessed bits alone. */
#define STEADY_HISTORY 7

float ranking_rate(const struct region *region, unsigned page)
{
    const struct page_info *info = &region->pages[page];
    float hidden_epochs = info->hidden ? (float)history_stamp_age(region, page) : 0;

    if (region->seen.was_huge)
        return RATE_OF_NEW_PAGE;
    /* Whatever was measured before, accessed bits may show that it is now used in every epoch. */
    if (info->exposure && !info->hidden && !history_is_blind(region) &&
        region->seen.last_use >= USE_MOST)
        return fmaxf(rate_of_page(region, page), 1);
    if (info->exposure)
        return rate_of_page(region, page);
    return RATE_PRIOR_USES / (RATE_PRIOR_USES / RATE_OF_NEW_PAGE + hidden_epochs);
}

static bool needs_measuring(const struct page_info *info)
{
    return frequency_is_in_doubt(info) || rate_may_be_outdated(info);
}

static void measure(struct policy *policy, struct region *region)
{
    if (!region->seen.was_huge && (region->history & STEADY_HISTORY) == STEADY_HISTORY)
        plan_watch_where(policy, region, needs_measuring);
}

static void describe(const struct policy *policy, const struct region *region,
                     struct watch_request *request)
{
    (void)policy;
    request->whole_regions = true;
    request->needs_pages = !region->seen.was_huge;
}

void ranking_plan_watches(struct policy *policy)
{
    uint64_t used_pages = 0;

    for_each_region (region, policy)
        used_pages += region->age_epochs ? 0 : region->in_use_pages;
    plan_grant_faults(policy, FAULT_SHARE);
    if (used_pages > policy->input->tiers[0].capacity_pages)
        plan_scan(policy, measure);
    plan_watches(policy, describe);
}
