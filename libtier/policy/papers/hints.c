#include "policy/papers/hints.h"

#include <math.h>

#include "policy/papers/frequency.h"

#define COOLED_SHARE 0.875F

static bool wants_hint(const struct page_info *info)
{
    return info->tier > 0 && !info->policy_state;
}

/* The scanner passes over regions in which accessed bits show that nothing would fault. */
static void arm(struct policy *policy, struct region *region)
{
    if (region->seen.use >= USE_SOME && plan_pages_in(region, 1, policy->ram_tiers))
        plan_watch_where(policy, region, wants_hint);
}

/*
 * A probe costs a fault for each page in use, and tells nothing while the pages' rates explain how
 * many were used.
 */
static bool has_cooled(const struct region *region)
{
    float expected = 0;

    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        const struct page_info *info = &region->pages[page];

        if (info->known && !info->hidden)
            expected += rate_may_be_outdated(info) ? 1 : 1 - expf(-rate_estimate(info, 0));
    }
    return (float)region->referenced_pages < COOLED_SHARE * expected;
}

static void describe(const struct policy *policy, const struct region *region,
                     struct watch_request *request)
{
    request->needs_pages = plan_pages_in(region, 1, policy->ram_tiers) ||
                           plan_room_pages(policy, 0) <= balance_share_pages(policy, 16);
    request->whole_regions = !request->needs_pages;
}

static void describe_pressed(const struct policy *policy, const struct region *region,
                             struct watch_request *request)
{
    describe(policy, region, request);
    request->mixed =
        region->seen.use == USE_SOME && !region->notes.planned_targets && has_cooled(region);
}

void hints_arm(struct policy *policy, struct balance_outcome outcome)
{
    bool is_pressed =
        outcome.evicted_pages || outcome.left_out_pages || policy->input->forced_pages;

    plan_scan(policy, arm);
    plan_watches(policy, is_pressed ? describe_pressed : describe);
}

/* Of two pages in use, the more frequent one was most likely used last. */
uint8_t hints_heat_in_use(const struct page_info *info)
{
    return (uint8_t)(HEAT_MAX - FREQUENCY_LEVELS + 1 + frequency_of(info));
}

uint8_t hints_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    unsigned idle_epochs = history_idle_epochs(region, page);

    (void)policy;
    if (!idle_epochs)
        return hints_heat_in_use(&region->pages[page]);
    return plan_heat_of_age(idle_epochs + FREQUENCY_LEVELS);
}
