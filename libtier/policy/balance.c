/*
 * Selection is by histogram: count the pages at each heat, decide how many to take from each
 * level, then take them in address order. Equal pages therefore move in runs and whole regions.
 */
#include "policy/balance.h"

/* Slower tiers keep this share free, so that an exchange can begin. */
#define SLOW_HEADROOM_DIVISOR 128

struct levels {
    uint32_t pages[HEAT_LEVELS];
    uint64_t total_pages;
};

struct exchange {
    struct policy *policy;
    const struct balance_rules *rules;
    unsigned tier;
    unsigned below; /* where its pages go */
    struct levels rising, falling;
};

uint64_t balance_share_pages(const struct policy *policy, unsigned divisor)
{
    uint64_t capacity_pages = policy->input->tiers[0].capacity_pages;

    return capacity_pages == CAPACITY_UNLIMITED ? 0 : capacity_pages / divisor;
}

/* Counts a page at its level or, when taking, uses up one of that level's places. */
static bool visit(struct levels *levels, uint8_t heat, bool take)
{
    if (!take) {
        levels->pages[heat]++;
        levels->total_pages++;
        return false;
    }
    if (!levels->pages[heat])
        return false;
    levels->pages[heat]--;
    levels->total_pages--;
    return true;
}

static void visit_rising(struct exchange *exchange, bool take)
{
    struct policy *policy = exchange->policy;
    const struct balance_rules *rules = exchange->rules;

    for_each_region (region, policy) {
        bool rises;

        if (!plan_pages_in(region, exchange->tier + 1, policy->input->tier_count))
            continue;
        rises = rules->region_rises(policy, region);
        if (!rises && !region->seen.advised_pages)
            continue;
        for (unsigned page = 0; page < CHUNK_PAGES; page++) {
            const struct page_info *info = &region->pages[page];

            if (info->tier <= exchange->tier || !plan_can_move(info) || (info->flags & INFO_COLD))
                continue;
            if (!(info->flags & INFO_HOT) &&
                !(rises && (!rules->page_rises || rules->page_rises(policy, region, page))))
                continue;
            if (visit(&exchange->rising, plan_heat(policy, region, page), take))
                plan_move(policy, region, page, exchange->tier);
        }
    }
}

static void visit_falling(struct exchange *exchange, bool take)
{
    struct policy *policy = exchange->policy;
    const struct policy_tier *below = &policy->input->tiers[exchange->below];

    for_each_region (region, policy) {
        if (!region->tier_pages[exchange->tier])
            continue;
        for (unsigned page = 0; page < CHUNK_PAGES; page++) {
            const struct page_info *info = &region->pages[page];

            if (info->tier == exchange->tier && plan_can_move(info) &&
                plan_tier_takes(below, info) &&
                visit(&exchange->falling, plan_heat(policy, region, page), take))
                plan_move(policy, region, page, exchange->below);
        }
        if (take && !exchange->falling.total_pages)
            return;
    }
}

static void transfer(struct levels *from, struct levels *to, unsigned heat, uint64_t pages)
{
    from->pages[heat] -= (uint32_t)pages;
    from->total_pages -= pages;
    to->pages[heat] += (uint32_t)pages;
    to->total_pages += pages;
}

static void choose(struct levels *from, struct levels *to, uint64_t pages, bool hottest)
{
    for (unsigned step = 0; step < HEAT_LEVELS && pages; step++) {
        unsigned heat = hottest ? HEAT_LEVELS - 1 - step : step;
        uint64_t taken = min_u64(from->pages[heat], pages);

        transfer(from, to, heat, taken);
        pages -= taken;
    }
}

/* Pairs the hottest pages left outside with the coldest left inside. */
static void choose_swaps(struct exchange *exchange, struct levels *up, struct levels *down,
                         uint64_t pairs)
{
    unsigned hot = HEAT_LEVELS - 1;
    unsigned cold = 0;

    while (pairs && hot > cold && (hot >= cold + exchange->rules->margin || hot > HEAT_MAX)) {
        uint64_t pages =
            min_u64(pairs, min_u64(exchange->rising.pages[hot], exchange->falling.pages[cold]));

        transfer(&exchange->rising, up, hot, pages);
        transfer(&exchange->falling, down, cold, pages);
        pairs -= pages;
        if (!exchange->rising.pages[hot])
            hot--;
        else
            cold++;
    }
}

/* The next tier that takes pages. Any but the last passes its own excess on in its turn. */
static unsigned tier_below(const struct policy *policy, unsigned tier)
{
    unsigned below = tier + 1;

    while (below + 1 < policy->input->tier_count && !policy->input->tiers[below].capacity_pages)
        below++;
    return below;
}

static uint64_t pages_in_time(const struct policy *policy, uint64_t page_ns)
{
    uint64_t time_ns = max_u64(excess_u64(policy->input->interval_ns, policy->work_ns),
                               policy->input->interval_ns / 4);

    return max_u64(time_ns / max_u64(page_ns, 1), CHUNK_PAGES);
}

static struct balance_outcome balance_tier(struct policy *policy, const struct balance_rules *rules,
                                           unsigned tier)
{
    const struct policy_tier *tiers = policy->input->tiers;
    struct exchange exchange = {policy, rules, tier, tier_below(policy, tier), {{0}, 0}, {{0}, 0}};
    uint64_t headroom =
        tier ? tiers[tier].capacity_pages / SLOW_HEADROOM_DIVISOR : rules->headroom_pages;
    uint64_t limit = excess_u64(tiers[tier].capacity_pages, headroom);
    uint64_t room_below = CAPACITY_UNLIMITED;
    uint64_t excess, room;
    struct balance_outcome outcome = {0};
    struct levels up = {0};
    struct levels down = {0};

    if (!tier && rules->shed_pages) {
        limit = min_u64(limit, excess_u64(policy->used_pages[0], rules->shed_pages));
        exchange.below = rules->shed_tier;
    }
    if (exchange.below + 1 == policy->input->tier_count)
        room_below = plan_room_pages(policy, exchange.below);
    excess = min_u64(excess_u64(policy->used_pages[tier], limit), room_below);
    room = excess_u64(limit, policy->used_pages[tier]);

    if (!tiers[tier].compressed)
        visit_rising(&exchange, false);
    if (excess || exchange.rising.total_pages > room)
        visit_falling(&exchange, false);

    choose(&exchange.falling, &down, excess, false);
    outcome.evicted_pages = down.total_pages;
    choose(&exchange.rising, &up, min_u64(room, pages_in_time(policy, tiers[tier].move_ns)), true);
    /* Demotions are made first, so swaps beside room that is left would only empty the tier. */
    if (up.total_pages == room)
        choose_swaps(
            &exchange, &up, &down,
            min_u64(room_below - excess, pages_in_time(policy, (uint64_t)tiers[tier].move_ns +
                                                                   tiers[exchange.below].move_ns)));
    outcome.left_out_pages = exchange.rising.total_pages;

    exchange.falling = down;
    exchange.rising = up;
    if (down.total_pages)
        visit_falling(&exchange, true);
    if (up.total_pages)
        visit_rising(&exchange, true);
    return outcome;
}

struct balance_outcome balance(struct policy *policy, const struct balance_rules *rules)
{
    struct balance_outcome outcome = balance_tier(policy, rules, 0);

    for (unsigned tier = 1; tier + 1 < policy->input->tier_count; tier++)
        balance_tier(policy, rules, tier);
    return outcome;
}
