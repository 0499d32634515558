/* `multiclock`. The numbers in brackets are the edges of the paper's Figure 4. */
#include "policy/papers/multiclock.h"

#include <math.h>

#include "policy/balance.h"
#include "policy/papers/frequency.h"

#define FAULT_SHARE 0.05

/* With less than the low watermark free a tier is under pressure, until it reaches the high one. */
#define LOW_WATERMARK_DIVISOR 100
#define HIGH_WATERMARK_DIVISOR 50

/* "Not accessed for a long time". */
#define LONG_IDLE_EPOCHS 8

struct clock_counts {
    uint64_t active_pages[MAX_TIERS];
};

static enum clock_state after_use(enum clock_state state, unsigned tier)
{
    if (state < CLOCK_ACTIVE_REFERENCED)
        return state + 1;                                  /* [2], [6], [7] */
    return tier ? CLOCK_PROMOTE : CLOCK_ACTIVE_REFERENCED; /* [10], [12] */
}

static enum clock_state after_no_use(enum clock_state state, unsigned idle_epochs)
{
    switch (state) {
    case CLOCK_PROMOTE:           /* [11] */
    case CLOCK_ACTIVE_REFERENCED: /* [8] */
        return CLOCK_ACTIVE;
    case CLOCK_ACTIVE:
        return idle_epochs >= LONG_IDLE_EPOCHS ? CLOCK_INACTIVE : CLOCK_ACTIVE; /* [9] */
    default:
        return CLOCK_INACTIVE; /* [1] */
    }
}

static enum clock_state scan_page(struct policy *policy, struct region *region, unsigned page)
{
    const struct page_info *info = &region->pages[page];
    enum clock_state state = info->policy_state;
    enum use use = history_page_use(region, page);

    if (pageset_has(&region->fresh, page))
        return CLOCK_INACTIVE; /* [5] */
    /* This waits until the move has been made, because the runtime may not get that far. */
    if (state == CLOCK_PROMOTE && !info->tier)
        state = CLOCK_ACTIVE; /* [13] */
    if (use == USE_UNKNOWN)
        return state;
    if (use == USE_NONE)
        return after_no_use(state, history_idle_epochs(region, page));

    /* An idle page must not be promoted on the strength of its neighbours: a fault has to say. So
     * it has for a page that found no room, since only a less frequent one will make way. */
    if (info->tier && ((use == USE_MOST && state == CLOCK_ACTIVE_REFERENCED) ||
                       (state == CLOCK_PROMOTE && frequency_is_in_doubt(info)))) {
        if (policy->budget.faults > 0 && policy->budget.boundaries >= 2 &&
            plan_watch(region, page, MOVE_WATCH)) {
            policy->budget.faults--;
            policy->budget.boundaries -= page && region->pages[page - 1].planned ? 0 : 2;
        }
        return state;
    }
    return after_use(state, info->tier);
}

static void scan_region(struct policy *policy, struct region *region, struct clock_counts *counts)
{
    if (region->age_epochs && !region->notes.lists.pages)
        return;
    region->notes.lists.pages = 0;
    region->notes.lists.any_rising = false;
    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        struct page_info *info = &region->pages[page];

        if (!(info->flags & INFO_IN_USE))
            continue;
        info->policy_state = scan_page(policy, region, page);
        region->notes.lists.pages += info->policy_state != CLOCK_INACTIVE;
        region->notes.lists.any_rising |= info->policy_state == CLOCK_PROMOTE;
        counts->active_pages[info->tier] += info->policy_state >= CLOCK_ACTIVE;
    }
}

/* Keeps the active list within sqrt(10 x GiB) times the inactive one, as Linux does. */
static void shrink_active_list(struct policy *policy, unsigned tier, uint64_t active_pages)
{
    const struct policy_input *input = policy->input;
    double gib = (double)policy->used_pages[tier] * (double)input->page_bytes / (double)GIB;
    double ratio = fmax(sqrt(10 * gib), 1);
    uint64_t excess = excess_u64(
        active_pages, (uint64_t)((double)policy->used_pages[tier] * ratio / (ratio + 1)));

    for_each_region (region, policy) {
        if (!region->notes.lists.pages || !region->tier_pages[tier])
            continue;
        for (unsigned page = 0; page < CHUNK_PAGES && excess; page++) {
            struct page_info *info = &region->pages[page];

            if (info->tier == tier && info->policy_state == CLOCK_ACTIVE &&
                history_page_use(region, page) == USE_NONE) {
                info->policy_state = CLOCK_INACTIVE; /* [9] */
                excess--;
            }
        }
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
    return region->pages[page].policy_state == CLOCK_PROMOTE;
}

/* Inactive pages by recency, below all the other states: they are the first to be demoted [3]. */
#define HEAT_LISTS 190
/* The last two states rank by frequency, from here. */
#define HEAT_FREQUENT (HEAT_MAX - FREQUENCY_LEVELS + 1)

static uint8_t clock_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    unsigned state = region->pages[page].policy_state;

    (void)policy;
    if (state == CLOCK_INACTIVE)
        return (uint8_t)(HEAT_LISTS - min_u64(history_idle_epochs(region, page), HEAT_LISTS - 1));
    if (state < CLOCK_ACTIVE_REFERENCED)
        return (uint8_t)(HEAT_FREQUENT - CLOCK_ACTIVE_REFERENCED + state);
    return (uint8_t)(HEAT_FREQUENT + frequency_of(&region->pages[page]));
}

static bool is_under_pressure(const struct policy *policy, unsigned tier, unsigned divisor)
{
    uint64_t capacity_pages = policy->input->tiers[tier].capacity_pages;

    return capacity_pages != CAPACITY_UNLIMITED &&
           plan_room_pages(policy, tier) <= capacity_pages / divisor;
}

static void describe(const struct policy *policy, const struct region *region,
                     struct watch_request *request)
{
    request->needs_pages =
        plan_pages_in(region, 1, policy->ram_tiers) || is_under_pressure(policy, 0, 16);
    request->mixed = region->seen.use == USE_SOME;
    request->whole_regions = !request->needs_pages;
}

static void clock_plan(struct policy *policy)
{
    bool pressed = is_under_pressure(policy, 0, LOW_WATERMARK_DIVISOR);
    struct clock_counts counts = {0};
    struct balance_rules rules = {
        .region_rises = region_rises,
        .page_rises = page_rises,
        .margin = CLOCK_ACTIVE_REFERENCED,
        .headroom_pages =
            balance_share_pages(policy, pressed ? HIGH_WATERMARK_DIVISOR : LOW_WATERMARK_DIVISOR),
    };

    /* Sitting exactly on the low watermark is not being below it. */
    if (!pressed)
        rules.headroom_pages += rules.headroom_pages != 0;
    plan_grant_faults(policy, FAULT_SHARE);
    for_each_region (region, policy)
        scan_region(policy, region, &counts);
    for (unsigned tier = 0; tier < policy->ram_tiers; tier++)
        if (is_under_pressure(policy, tier, HIGH_WATERMARK_DIVISOR))
            shrink_active_list(policy, tier, counts.active_pages[tier]);
    balance(policy, &rules);
    plan_watches(policy, describe);
}

const struct policy_ops multiclock_ops = {
    .name = "multiclock",
    .observe = frequency_observe,
    .plan = clock_plan,
    .heat = clock_heat,
};
