/* Which pages are watched, because their rates are too uncertain to place them by. */
#include <math.h>

#include "policy/placement/placement.h"

/* A page within this factor of the border of tier 0 may be on the wrong side of it. */
#define BORDER_FACTOR 4
/* Once all is measured, one page in this many is measured again at each visit. */
#define CHECK_STRIDE 2048
/* The share of so many checks that must be surprises for all measurements to be thrown away. */
#define SHIFTED_SHARE 0.25F
#define LEAST_CHECKS 32
/* If tier 0 cannot serve this share of the uses, much more is in use than fits. */
#define LOCAL_SHARE 0.6
#define MOST_MEASURED_REGIONS 512
/* A hot page in slow `ram` costs time too, so finding it may borrow so many epochs' budget. */
#define MOST_DEBT_EPOCHS 96
/* Accessed bits may take half of the budget, and borrow this much. */
#define MOST_BITS_DEBT_EPOCHS 8

static void count_levels(const struct policy *policy, struct placement *placement, unsigned stride)
{
    for (unsigned level = 0; level < HEAT_LEVELS; level++)
        placement->level_pages[level] -= placement->level_pages[level] / (float)stride;
    for_each_region (region, policy)
        for (unsigned page = 0; page < CHUNK_PAGES && plan_has_turn(policy, region, stride); page++)
            if (region->pages[page].known && region->pages[page].tier < policy->ram_tiers)
                placement->level_pages[plan_heat(policy, region, page)]++;
}

/* Finds the last page that would fit into tier 0 if the hottest were there, and what they serve. */
static void find_border(const struct policy *policy, struct placement *placement)
{
    double room = (double)policy->input->tiers[0].capacity_pages, served = 0, uses = 0;

    placement->border_level = 0;
    for (unsigned level = HEAT_MAX; level > 0; level--) {
        double pages = placement->level_pages[level];

        if (room > 0 && room <= pages)
            placement->border_level = level;
        served += fmin(fmax(room, 0), pages) * rate_of_level(level);
        uses += pages * rate_of_level(level);
        room -= pages;
    }
    placement->has_locality = served >= LOCAL_SHARE * uses;
}

static bool needs_measuring(const struct policy *policy, const struct placement *placement,
                            const struct region *region, const struct page_info *info)
{
    const struct policy_tier *tiers = policy->input->tiers;
    float rate = rate_estimate(info, 0), border = rate_of_level(placement->border_level);

    if (!info->uses || rate_may_be_outdated(info))
        return true;
    /* Only the hottest pages are worth more faults, unless loads are very many. */
    if (rate_uses(info) >= BORDER_USES - 0.5F || region->notes.adaptive.waits.count >= POOLED_WAITS)
        return false;
    return rate > border * BORDER_FACTOR * BORDER_FACTOR ||
           (rate > border / BORDER_FACTOR &&
            border * PLACEMENT_PAYBACK_EPOCHS * (float)tiers[1].access_ns >
                (float)(2 * BORDER_USES * tiers[0].fault_ns));
}

static void measure_region(struct policy *policy, const struct placement *placement,
                           struct region *region, bool checks)
{
    uint64_t watched = 0;

    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        const struct page_info *info = &region->pages[page];
        uint64_t mix = (region->index * CHUNK_PAGES + page + policy->epoch * 977) *
                       UINT64_C(0x9e3779b97f4a7c15);

        if (!(info->flags & INFO_HOT) &&
            (checks ? info->uses && (mix >> 40) % CHECK_STRIDE == 0
                    : needs_measuring(policy, placement, region, info)))
            watched += plan_watch(region, page, MOVE_WATCH);
    }
    policy->budget.faults -= (double)watched;
    policy->budget.boundaries = excess_u64(policy->budget.boundaries, 2 * watched);
}

static void measure(struct policy *policy, struct placement *placement, unsigned stride)
{
    size_t count = policy->input->region_count;
    bool shifted = placement->checks >= LEAST_CHECKS &&
                   placement->surprises > SHIFTED_SHARE * placement->checks;
    uint64_t busy_pages = 0, passing_pages = 0;

    if (placement->checks >= LEAST_CHECKS)
        placement->checks = placement->surprises = 0;
    count_levels(policy, placement, stride);
    find_border(policy, placement);
    for_each_region (region, policy) {
        busy_pages += region->seen.last_use >= USE_MOST ? region->mapped_pages : 0;
        if (region->seen.last_use >= USE_MOST && !placement_use_will_last(region))
            passing_pages += plan_pages_in(region, 1, policy->ram_tiers);
        for (unsigned page = 0; shifted && page < CHUNK_PAGES; page++)
            if (region->pages[page].uses && rate_of_page(region, page) > 1)
                rate_reset(&region->pages[page], placement_busy_rate(placement));
    }
    placement->has_locality &= passing_pages <= policy->input->tiers[0].capacity_pages / 2;
    for (size_t step = 0, first = placement->cursor; step < count && step < MOST_MEASURED_REGIONS;
         step++) {
        struct region *region = policy->input->regions[(first + step) % count];
        bool all_fit = busy_pages <= policy->input->tiers[0].capacity_pages;

        if (policy->budget.faults <= 0 || policy->budget.boundaries < (uint64_t)2 * CHUNK_PAGES)
            return;
        placement->cursor = (first + step + 1) % count;
        /* Accessed bits place regions that come and go, and busy ones while all of those fit. */
        if ((region->history & 7) != 7 || (region->seen.last_use == USE_ALL && all_fit) ||
            region->seen.last_use == USE_UNKNOWN)
            continue;
        measure_region(policy, placement, region, false);
        if (plan_has_turn(policy, region, stride))
            measure_region(policy, placement, region, true);
    }
}

static void describe(const struct policy *policy, const struct region *region,
                     struct watch_request *request)
{
    (void)policy;
    request->needs_pages = true;
    request->whole_regions = !region->huge;
    request->watch_epochs += WINDOW_EPOCHS;
}

/* Bits that are sure to be set again are cleared less and less often. */
static void plan_bits(struct policy *policy, bool in_debt)
{
    for_each_region (region, policy)
        region->keep_referenced =
            region->seen.window.later_pages < region->mapped_pages - region->mapped_pages / 8 &&
            (in_debt ||
             region->seen.window.epochs < min_u64(region->seen.full_epochs / 4, WINDOW_EPOCHS));
    policy->result.wants_referenced = !in_debt;
}

void placement_measure(struct policy *policy, struct placement *placement, double budget_ns,
                       unsigned stride)
{
    const struct policy_input *input = policy->input;
    double cost_ns = (double)(input->lost_ns + input->serving_ns + input->reading_ns) +
                     fmin((double)input->overhead_ns, budget_ns / 2);

    placement->debt_ns =
        fmin(fmax(placement->debt_ns + cost_ns - budget_ns, 0), 2 * MOST_DEBT_EPOCHS * budget_ns);
    placement->bits_debt_ns = fmax(
        placement->bits_debt_ns + (double)(input->bits_ns + input->reading_ns) - budget_ns / 2, 0);
    if (policy->work_ns)
        policy->result.choice = "moving";
    policy->budget.faults =
        fmin(MOST_DEBT_EPOCHS * budget_ns - placement->debt_ns, (double)input->interval_ns) / 4 /
        fmax(input->tiers[0].fault_ns, 1);
    plan_watches(policy, describe);
    measure(policy, placement, stride);
    plan_bits(policy, placement->bits_debt_ns > MOST_BITS_DEBT_EPOCHS * budget_ns);
    if (!policy->work_ns && !placement->has_locality)
        policy->result.choice = "thrashing";
}
