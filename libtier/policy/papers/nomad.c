/*
 * `nomad`: the policy side of Nomad (OSDI 2024), which is TPP's with two queues. Pages in slow
 * `ram` are watched. A hint fault puts the page in the candidate queue and leaves it mapped. If
 * accessed bits then show it in use, it joins the pending queue, and the background thread promotes
 * it: one fault for each promotion. Least recently used pages are demoted to keep a watermark.
 *
 * The queues are states of the page, so that they need no memory and cannot overflow.
 */
#include "policy/papers/frequency.h"
#include "policy/papers/hints.h"

#define FAULT_SHARE 0.25

enum queue {
    QUEUE_NONE,
    QUEUE_CANDIDATE,
    QUEUE_PENDING,
};

static enum queue next_queue(const struct region *region, unsigned page)
{
    enum queue queue = region->pages[page].policy_state;
    enum use use = history_page_use(region, page);

    if (use == USE_NONE)
        return QUEUE_NONE;
    if (queue == QUEUE_PENDING && frequency_is_in_doubt(&region->pages[page]))
        return QUEUE_NONE;
    /* In a partly used region the bits cannot refute a use, and the page's wait will rank it. */
    if (queue != QUEUE_NONE)
        return region->seen.use == USE_UNKNOWN && use == USE_UNKNOWN ? queue : QUEUE_PENDING;
    return pageset_has(&region->touched, page) && !pageset_has(&region->fresh, page)
               ? QUEUE_CANDIDATE
               : QUEUE_NONE;
}

static void update_queues(const struct policy *policy, struct region *region)
{
    if (!region->notes.lists.pages && !region->seen.faulted_pages)
        return;
    region->notes.lists.pages = 0;
    region->notes.lists.any_rising = false;
    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        struct page_info *info = &region->pages[page];
        bool slow = info->tier > 0 && info->tier < policy->ram_tiers;

        info->policy_state = slow ? next_queue(region, page) : QUEUE_NONE;
        region->notes.lists.pages += info->policy_state != QUEUE_NONE;
        region->notes.lists.any_rising |= info->policy_state == QUEUE_PENDING;
    }
}

static bool region_rises(const struct policy *policy, const struct region *region)
{
    (void)policy;
    return region->notes.lists.any_rising;
}

static bool page_rises(const struct policy *policy, const struct region *region, unsigned page)
{
    (void)policy;
    return region->pages[page].policy_state == QUEUE_PENDING;
}

static uint8_t nomad_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    return page_rises(policy, region, page) ? hints_heat_in_use(&region->pages[page])
                                            : hints_heat(policy, region, page);
}

static void nomad_plan(struct policy *policy)
{
    struct balance_rules rules = {
        .region_rises = region_rises,
        .page_rises = page_rises,
        .headroom_pages = balance_share_pages(policy, HINTS_WATERMARK_DIVISOR),
    };
    struct balance_outcome outcome;

    for_each_region (region, policy)
        update_queues(policy, region);
    outcome = balance(policy, &rules);

    plan_grant_faults(policy, FAULT_SHARE);
    hints_arm(policy, outcome);
}

const struct policy_ops nomad_ops = {
    .name = "nomad",
    .observe = frequency_observe,
    .plan = nomad_plan,
    .heat = nomad_heat,
};
