#include "policy/auto/exchange.h"

#include <math.h>

#include "policy/auto/reclaim.h"
#include "policy/balance.h"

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
           (info->uses || (auto_use_will_last(region) && region->seen.last_use >= USE_MOST)) &&
           auto_rate(region, page) * PAYBACK_EPOCHS * (float)tiers[info->tier].access_ns >
               (float)(tiers[0].move_ns + tiers[info->tier].move_ns);
}

/* Room for what keeps coming into tier 0 by itself, so that the program need not wait for it. */
static uint64_t headroom_pages(const struct policy *policy, struct auto_state *state)
{
    uint64_t before = state->arrived_pages;

    state->arrived_pages = policy->input->returned_pages;
    for_each_region (region, policy)
        state->arrived_pages += pageset_count(&region->fresh);
    return min_u64(max_u64(min_u64(before, state->arrived_pages), balance_share_pages(policy, 256)),
                   balance_share_pages(policy, 16));
}

bool exchange_pages(struct policy *policy)
{
    struct auto_state *state = auto_state(policy);
    uint64_t work_ns = policy->work_ns;
    struct balance_rules rules = {
        .region_rises = region_rises,
        .page_rises = page_rises,
        .margin = EXCHANGE_MARGIN,
        .headroom_pages = headroom_pages(policy, state),
        .shed_tier = reclaim_cheapest_tier(policy),
    };
    struct balance_outcome outcome;

    /* Close to the cgroup's limit, being slow is better than being killed. */
    if (policy->input->pressure > 0.5 && rules.shed_tier >= policy->ram_tiers)
        rules.shed_pages =
            (uint64_t)((double)policy->used_pages[0] * (policy->input->pressure - 0.5) / 3);
    outcome = balance(policy, &rules);
    if (state->placing)
        state->budget.invested_ns += (double)(policy->work_ns - work_ns);
    return outcome.evicted_pages;
}

/* Finds the last page that would fit into tier 0 if the hottest were there, and what they serve. */
static void find_border(const struct policy *policy, struct auto_state *state)
{
    const struct forecast *forecast = &state->forecast;
    double room = (double)policy->input->tiers[0].capacity_pages, served = 0, uses = 0;

    state->border_level = 0;
    for (unsigned level = HEAT_MAX; level > 0; level--) {
        double pages = forecast->resident[level] + forecast->incompressible[level];

        if (room > 0 && room <= pages)
            state->border_level = level;
        served += fmin(fmax(room, 0), pages) * rate_of_level(level);
        uses += pages * rate_of_level(level);
        room -= pages;
    }
    state->has_locality = served >= LOCAL_SHARE * uses;
}

static bool needs_measuring(const struct policy *policy, const struct region *region,
                            const struct page_info *info)
{
    const struct auto_state *state = auto_state(policy);
    const struct policy_tier *tiers = policy->input->tiers;
    float rate = rate_estimate(info, 0), border = rate_of_level(state->border_level);

    if (!info->uses)
        return true;
    /* The end of a wait that outlasted an epoch may be the start of much use. */
    if (rate_uses(info) <= 1 && rate < 1)
        return true;
    /* Only the hottest pages are worth more faults, unless loads are very many. */
    if (rate_uses(info) >= BORDER_USES - 0.5F || region->notes.adaptive.waits >= POOLED_WAITS)
        return false;
    return rate > border * BORDER_FACTOR * BORDER_FACTOR ||
           (rate > border / BORDER_FACTOR && border * PAYBACK_EPOCHS * (float)tiers[1].access_ns >
                                                 (float)(2 * BORDER_USES * tiers[0].fault_ns));
}

static void measure_region(struct policy *policy, struct region *region, bool checks)
{
    uint64_t watched = 0;

    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        const struct page_info *info = &region->pages[page];
        uint64_t mix = (region->index * CHUNK_PAGES + page + policy->epoch * 977) *
                       UINT64_C(0x9e3779b97f4a7c15);

        if (!(info->flags & INFO_HOT) && (checks ? info->uses && (mix >> 40) % CHECK_STRIDE == 0
                                                 : needs_measuring(policy, region, info)))
            watched += plan_watch(region, page, MOVE_WATCH);
    }
    policy->budget.faults -= (double)watched;
    policy->budget.boundaries = excess_u64(policy->budget.boundaries, 2 * watched);
}

void exchange_measure(struct policy *policy)
{
    struct auto_state *state = auto_state(policy);
    size_t count = policy->input->region_count;
    bool shifted =
        state->checks >= LEAST_CHECKS && state->surprises > SHIFTED_SHARE * state->checks;
    uint64_t busy_pages = 0, passing_pages = 0;

    if (state->checks >= LEAST_CHECKS)
        state->checks = state->surprises = 0;
    find_border(policy, state);
    for_each_region (region, policy) {
        busy_pages += region->seen.last_use >= USE_MOST ? region->mapped_pages : 0;
        if (region->seen.last_use >= USE_MOST && !auto_use_will_last(region))
            passing_pages += plan_pages_in(region, 1, policy->ram_tiers);
        for (unsigned page = 0; shifted && page < CHUNK_PAGES; page++)
            if (region->pages[page].uses && auto_rate(region, page) > 1)
                rate_reset(&region->pages[page], rate_of_level((unsigned)state->busy_level));
    }
    state->has_locality &= passing_pages <= policy->input->tiers[0].capacity_pages / 2;
    for (size_t step = 0, first = state->cursor; step < count && step < MOST_VISITS; step++) {
        struct region *region = policy->input->regions[(first + step) % count];
        bool all_fit = busy_pages <= policy->input->tiers[0].capacity_pages;

        if (policy->budget.faults <= 0 || policy->budget.boundaries < (uint64_t)2 * CHUNK_PAGES)
            return;
        state->cursor = (first + step + 1) % count;
        /* Accessed bits place regions that come and go, and busy ones while all of those fit. */
        if ((region->history & 7) != 7 || (region->seen.last_use == USE_ALL && all_fit) ||
            region->seen.last_use == USE_UNKNOWN)
            continue;
        measure_region(policy, region, false);
        if (auto_has_turn(policy, region))
            measure_region(policy, region, true);
    }
}
