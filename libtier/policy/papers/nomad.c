/*
 * `nomad`: the policy side of Nomad (OSDI 2024), which is TPP's with two queues. Pages in slow
 * `ram` are watched. A hint fault puts the page in the candidate queue and leaves it mapped. If
 * accessed bits then show it in use, it joins the pending queue, and the background thread promotes
 * it: one fault for each promotion. Least recently used pages are demoted to keep a watermark.
 *
 * The queues are states of the page, so that they need no memory and cannot overflow.
 */
#include "policy/balance.h"
#include "policy/papers/frequency.h"

#define FAULT_SHARE 0.25
#define WATERMARK_DIVISOR 50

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
    if (queue != QUEUE_NONE)
        return use == USE_UNKNOWN ? queue : QUEUE_PENDING;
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

/* The scanner passes over regions in which accessed bits show that nothing would fault. */
static void arm_hint_faults(struct policy *policy, struct region *region)
{
    uint64_t faults = 0;
    unsigned share_pages = region->mapped_pages;

    if (region->seen.use < USE_SOME || !plan_pages_in(region, 1, policy->ram_tiers) ||
        policy->budget.faults <= 0 || watch_boundaries(region) > policy->budget.boundaries)
        return;
    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        const struct page_info *info = &region->pages[page];

        if (info->tier > 0 && info->policy_state == QUEUE_NONE)
            faults += plan_watch(region, page, MOVE_WATCH);
    }
    if (!faults)
        return;
    if (region->seen.use == USE_SOME)
        share_pages = region->referenced_pages;
    policy->budget.faults -= (double)min_u64(faults, share_pages);
    policy->budget.boundaries -= watch_boundaries(region);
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
    unsigned idle_epochs = history_idle_epochs(region, page);

    /* Of two pages in use, the more frequent one was most likely used last. */
    if (page_rises(policy, region, page) || (!idle_epochs && region->seen.last_use >= USE_MOST))
        return (uint8_t)(HEAT_MAX - FREQUENCY_LEVELS + 1 + frequency_of(&region->pages[page]));
    return plan_heat_of_age(idle_epochs + FREQUENCY_LEVELS);
}

static void describe(const struct policy *policy, const struct region *region,
                     struct watch_request *request)
{
    request->needs_pages = plan_pages_in(region, 1, policy->ram_tiers) ||
                           plan_room_pages(policy, 0) <= balance_share_pages(policy, 16);
    request->mixed = region->seen.use == USE_SOME && !region->notes.planned_targets;
    request->whole_regions = !request->needs_pages;
}

static void nomad_plan(struct policy *policy)
{
    struct balance_rules rules = {
        .region_rises = region_rises,
        .page_rises = page_rises,
        .headroom_pages = balance_share_pages(policy, WATERMARK_DIVISOR),
    };
    size_t count = policy->input->region_count;

    for_each_region (region, policy)
        update_queues(policy, region);
    balance(policy, &rules);

    plan_grant_faults(policy, FAULT_SHARE);
    for (size_t step = 0, first = policy->watch_cursor; step < count; step++) {
        if (policy->budget.faults > 0)
            policy->watch_cursor = (first + step + 1) % count;
        arm_hint_faults(policy, policy->input->regions[(first + step) % count]);
    }
    plan_watches(policy, describe);
}

const struct policy_ops nomad_ops = {
    .name = "nomad",
    .observe = frequency_observe,
    .plan = nomad_plan,
    .heat = nomad_heat,
};
