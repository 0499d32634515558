#include "policy/auto/reclaim.h"

#include <math.h>

#include "policy/auto/budget.h"

/* What each tier saves of a page, and what one use of a page in it costs. */
struct market {
    float saving[MAX_TIERS];
    float use_ns[MAX_TIERS];
    float page_ns; /* the time that a whole page's saving is worth, for each epoch */
};

static struct market price_tiers(const struct policy *policy, float price)
{
    const struct policy_input *input = policy->input;
    /* A cap says how much fast `ram` to pay for, so leaving part of it empty gains nothing. */
    bool capped = input->tiers[0].capacity_pages != CAPACITY_UNLIMITED;
    struct market market = {.page_ns = INFINITY};
    double ratio = 1;

    for (unsigned tier = 1; tier < input->tier_count; tier++) {
        const struct policy_tier *option = &input->tiers[tier];

        /*
         * Tiers are listed fastest first, so a slower one is there for being denser. Their measured
         * ratios cannot show otherwise: each is that of whatever pages the tier got last.
         */
        ratio = option->compressed ? fmax(option->ratio, ratio * 1.1) : 1;
        if (option->compressed || !capped)
            market.saving[tier] = (float)(1 - option->price / ratio / input->tiers[0].price);
        market.use_ns[tier] =
            (float)(option->compressed ? budget_miss_ns(option) : option->access_ns);
        /* At the price, the best compressed tier just breaks even. */
        if (option->compressed && market.saving[tier] > 0)
            market.page_ns =
                fminf(market.page_ns, price * market.use_ns[tier] / market.saving[tier]);
    }
    if (isinf(market.page_ns))
        market.page_ns = price * (float)input->tiers[0].fault_ns;
    return market;
}

/* A miss in a file is too dear for a guess, so such a tier is judged by `sure_rate`. */
static unsigned best_tier(const struct policy *policy, const struct market *market,
                          const struct page_info *info, float rate, float sure_rate)
{
    unsigned best = info->tier;
    /* Leaving tier 0 has been decided, and rounding is not to undo that. */
    float best_gain =
        best ? market->saving[best] * market->page_ns - rate * market->use_ns[best]
             : -rate * market->use_ns[policy->ram_tiers % policy->input->tier_count] / 4;

    for (unsigned tier = info->tier + 1U; tier < policy->input->tier_count; tier++) {
        bool has_choice = policy->input->tiers[tier].takes_any_page && tier > policy->ram_tiers &&
                          !(info->flags & INFO_INCOMPRESSIBLE);
        float gain = market->saving[tier] * market->page_ns -
                     (has_choice ? sure_rate : rate) * market->use_ns[tier];

        if (has_choice && info->tier >= policy->ram_tiers &&
            auto_state(policy)->budget.file_is_dear)
            continue;
        if (market->saving[tier] > 0 && gain > best_gain && plan_room_pages(policy, tier) &&
            plan_tier_takes(&policy->input->tiers[tier], info)) {
            best_gain = gain;
            best = tier;
        }
    }
    return best;
}

unsigned reclaim_cheapest_tier(const struct policy *policy)
{
    struct market market = price_tiers(policy, 1);

    return best_tier(policy, &market, &(struct page_info){0}, 0, 0);
}

void reclaim_judge(const struct policy *policy, struct region *region, unsigned page, float rate)
{
    const struct page_info *info = &region->pages[page];
    const struct auto_state *state = auto_state(policy);
    float uses = rate_uses(info);
    /* Staying must repay the encode of another page. The further over the budget, the more stay. */
    float least = (state->price + 1.0F / PAYBACK_EPOCHS) * (1 - state->budget.overspent_share);
    /* A page in a file is there for never missing, so it is placed afresh if it does. */
    bool earned = &policy->input->tiers[info->tier] > budget_usual_tier(policy) ||
                  rate * (uses + 1.5F) / (uses + 0.5F) > least;

    (earned ? pageset_add : pageset_remove)(&region->earned, page);
}

/* Advice to be cold is believed until the page has come back at once, twice. */
static uint8_t level_of(const struct region *region, unsigned page)
{
    const struct page_info *info = &region->pages[page];

    if ((info->flags & INFO_COLD) && !history_is_quick(info))
        return 0;
    return info->flags & INFO_HOT ? UINT8_MAX : rate_level(auto_rate(region, page));
}

static bool may_leave(const struct policy *policy, const struct page_info *info)
{
    return info->tier < policy->ram_tiers && plan_can_move(info) &&
           (policy->ram_tiers > 1U + info->tier ||
            plan_tier_takes(&policy->input->tiers[policy->input->tier_count - 1], info));
}

/* Under mprotect a page costs two boundaries if it is hidden alone, or comes back alone. */
static bool afford_boundaries(struct policy *policy, const struct region *region, unsigned page)
{
    bool joins = page > 0 && (region->pages[page - 1].hidden || region->pages[page - 1].planned);
    bool returns = (float)(page % 64) < 64 * region->notes.adaptive.used_share;
    unsigned boundaries = 2U * (!joins || returns);

    if (policy->budget.boundaries < boundaries + 2)
        return false;
    policy->budget.boundaries -= boundaries;
    return true;
}

/* Pages that cost no miss, as far as anything can tell: they need no quota. */
static bool is_idle(const struct policy *policy, const struct region *region)
{
    return auto_state(policy)->budget.may_invest && 2 * region->seen.idle_epochs >= WINDOW_EPOCHS &&
           region->mapped_pages;
}

static bool demote(struct policy *policy, const struct market *market, struct region *region,
                   unsigned page, uint8_t level)
{
    const struct page_info *info = &region->pages[page];
    bool stored = info->tier >= policy->ram_tiers;
    float bound = rate_of_level(level);
    float rate = info->uses ? bound : bound * UNUSED_RATE_SHARE, sure_rate = 2 * bound;
    unsigned tier;

    /* Once next to nothing has missed for a good while, the guess is safe. */
    if (auto_state(policy)->budget.quiet_epochs >= QUIET_EPOCHS &&
        (stored ? !info->uses : is_idle(policy, region)))
        sure_rate = rate;
    /* A page that is compressed already saves something, so it moves on only when that is clear. */
    if (stored)
        rate = sure_rate;
    tier = best_tier(policy, market, info, rate, sure_rate);
    if (tier == info->tier || !(info->hidden || afford_boundaries(policy, region, page)) ||
        !plan_move(policy, region, page, tier))
        return false;
    /* It goes on a guess or on advice, which a miss before the region's next turn refutes. */
    if (!stored && (!info->uses || !level))
        pageset_add(&region->earned, page);
    return true;
}

/* Counts the pages in the regions that have their turn by level, and judges them afresh. */
static void count_levels(const struct policy *policy, struct forecast_sample *sample)
{
    for_each_region (region, policy) {
        if (!auto_has_turn(policy, region))
            continue;
        for (unsigned page = 0; page < CHUNK_PAGES; page++) {
            const struct page_info *info = &region->pages[page];
            uint8_t level = level_of(region, page);

            if (!info->known)
                continue;
            reclaim_judge(policy, region, page,
                          level ? rate_of_level(level) : auto_rate(region, page));
            if (info->tier >= policy->ram_tiers)
                sample->stored[level]++;
            else if (may_leave(policy, info))
                sample->resident[level]++;
            else if (info->flags & INFO_INCOMPRESSIBLE)
                sample->incompressible[level]++;
            sample->unjudged_pages += !info->tier && !info->uses &&
                                      region->notes.adaptive.used_share < 0.5F &&
                                      rate_exposure(info) < WINDOW_EPOCHS;
        }
    }
}

/* Brings back the compressed pages with the highest rates, without a fault for each. */
static void fetch(struct policy *policy, const struct forecast_sample *sample, double share)
{
    double wanted = 0;
    unsigned least = UINT8_MAX;

    for (unsigned level = 0; level < HEAT_LEVELS; level++)
        wanted += sample->stored[level] * share * auto_state(policy)->stride;
    for (; least > 1 && wanted > sample->stored[least]; least--)
        wanted -= sample->stored[least];
    for_each_region (region, policy) {
        for (unsigned page = 0; page < CHUNK_PAGES && auto_has_turn(policy, region); page++) {
            uint8_t level = level_of(region, page);

            if (region->pages[page].tier >= policy->ram_tiers && plan_has_time(policy) &&
                (level > least || (level == least && wanted-- > 0)) &&
                plan_move(policy, region, page, 0))
                rate_reset(&region->pages[page], 2 * auto_state(policy)->price);
        }
    }
}

void reclaim(struct policy *policy)
{
    struct auto_state *state = auto_state(policy);
    struct budget *budget = &state->budget;
    unsigned limit = rate_level(auto_price_limit(policy->input->slowdown, policy->input->pressure));
    uint64_t left_pages = budget->quota_pages;
    uint64_t repeated_pages = 0, work_ns = policy->work_ns;
    struct forecast_sample sample = {0};
    struct market market, lasting;
    unsigned reach = 0;

    /* The lowest rates go first. Pages at the rate where the quota runs out get what is left. */
    count_levels(policy, &sample);
    for (; reach < limit && left_pages >= sample.resident[reach]; reach++)
        left_pages -= sample.resident[reach];
    budget->quota_ran_out = left_pages < sample.resident[reach];
    /* Rates span powers of ten, so the mean is a geometric one. */
    state->price = state->price == 0 ? rate_of_level(reach)
                                     : state->price * powf(rate_of_level(reach) / state->price,
                                                           1.0F / VISIT_STRIDE);
    market = price_tiers(policy, fmaxf(state->price, rate_of_level(reach)));
    lasting = price_tiers(policy, state->price);
    forecast_update(&state->forecast, &sample, auto_state(policy)->stride);

    if (budget->fetch_share > 0 && !state->tight) {
        fetch(policy, &sample, budget->fetch_share);
        return;
    }
    for_each_region (region, policy) {
        bool idle = is_idle(policy, region);

        if (!(idle || auto_has_turn(policy, region)) || !plan_has_time(policy) ||
            !plan_pages_in(region, 0, policy->input->tier_count - 1))
            continue;
        for (unsigned page = 0; page < CHUNK_PAGES; page++) {
            const struct page_info *info = &region->pages[page];
            uint8_t level = level_of(region, page);

            if (level > limit || !info->known)
                continue;
            if (info->tier >= policy->ram_tiers) {
                if (budget->may_invest && budget->credit_ns > 0 && auto_has_turn(policy, region))
                    demote(policy, &lasting, region, page, level);
            } else if (idle || level < reach || (level == reach && left_pages)) {
                bool moved = demote(policy, &market, region, page, level);

                left_pages -= moved && !idle && level == reach;
                repeated_pages += moved && !idle;
            }
        }
    }

    /* Work beyond what the misses of a settled heap would cause is done only once. */
    if (budget->may_invest) {
        const struct policy_tier *usual = budget_usual_tier(policy);

        repeated_pages = min_u64(repeated_pages, budget->paid_pages);
        budget->invested_ns +=
            (double)excess_u64(policy->work_ns - work_ns, repeated_pages * usual->move_ns);
    }
}
