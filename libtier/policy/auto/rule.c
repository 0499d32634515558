/*
 * The rule. A page belongs in the tier with the highest
 *
 *     gain = saving * price - rate * cost of a miss - cost of the move / time to repay it
 *
 * That one comparison decides eviction, the codec, the move to a file, admission and fetching.
 */
#include <math.h>

#include "policy/auto/model.h"

/* A cap says how much fast `ram` to pay for, so leaving part of it empty gains nothing. */
static void find_savings(const struct policy_input *input, float savings[MAX_TIERS])
{
    bool capped = input->tiers[0].capacity_pages != CAPACITY_UNLIMITED;
    double ratio = 1;

    for (unsigned tier = 0; tier < input->tier_count; tier++) {
        const struct policy_tier *option = &input->tiers[tier];

        /* A later tier is there for being denser, whatever pages each has been given so far. */
        ratio = option->compressed ? fmax(option->ratio, ratio * 1.1) : 1;
        savings[tier] = option->compressed || !capped
                            ? (float)(1 - option->price / ratio / input->tiers[0].price)
                            : 0;
    }
}

static unsigned best_tier(const struct policy *policy, const float *savings,
                          const struct page_info *info, float rate, float epochs)
{
    const struct auto_state *state = auto_state(policy);
    const struct policy_tier *tiers = policy->input->tiers;
    float best_gain = -INFINITY;
    unsigned best = info->tier;

    /* Pages in slow `ram` rise by placement, and the others only to tier 0 or within the pools. */
    for (unsigned tier = info->tier < policy->ram_tiers ? info->tier : 0;
         tier < policy->input->tier_count; tier++) {
        const struct policy_tier *option = &tiers[tier];
        float gain = savings[tier] * (float)state->price_ns -
                     (option->compressed ? (rate + state->common_rate) * (float)option->fault_ns
                                         : rate * (float)option->access_ns);

        /* A page that looks cold enough for a file may have been lucky, or the requests paused. */
        if (option->takes_any_page && tier > info->tier && tier > policy->ram_tiers)
            gain -= rate * (float)option->fault_ns;
        if (tier != info->tier)
            gain -=
                (float)fmin((double)tiers[max_u64(tier, info->tier)].move_ns /
                                (tier > info->tier ? fmax(epochs, PAYBACK_EPOCHS) : PAYBACK_EPOCHS),
                            state->price_ns * MOST_MOVE_SHARE);
        if (gain > best_gain &&
            (tier == info->tier || !tier ||
             (savings[tier] > 0 && (option->compressed || tier > info->tier) &&
              plan_room_pages(policy, tier) && plan_tier_takes(option, info)))) {
            best_gain = gain;
            best = tier;
        }
    }
    return best;
}

unsigned rule_cheapest_tier(const struct policy *policy)
{
    float savings[MAX_TIERS];
    unsigned best = 0;

    find_savings(policy->input, savings);
    for (unsigned tier = 1; tier < policy->input->tier_count; tier++)
        best = savings[tier] > savings[best] && plan_room_pages(policy, tier) ? tier : best;
    return best;
}

/*
 * A page that was hidden on a guess is judged as it will be after its first miss. One that no
 * longer belongs in a file comes back too, to be placed afresh.
 */
static void admit(const struct policy *policy, const float *savings, struct region *region,
                  unsigned page, unsigned tier)
{
    struct page_info info = region->pages[page];
    unsigned best;

    info.tier = tier & 0xf;
    best =
        best_tier(policy, savings, &info,
                  evidence_rate(region, page) + (info.uses ? 0 : 1 / rate_epochs(region, page)), 0);
    if (best < tier && (!best || policy->input->tiers[tier].takes_any_page))
        pageset_add(&region->earned, page);
    else
        pageset_remove(&region->earned, page);
}

void rule_admit(const struct policy *policy, struct region *region, unsigned page)
{
    float savings[MAX_TIERS];

    find_savings(policy->input, savings);
    admit(policy, savings, region, page,
          region->pages[page].tier >= policy->ram_tiers
              ? region->pages[page].tier
              : (unsigned)(price_usual_tier(policy) - policy->input->tiers));
}

/* What one pass gathers while it goes over its regions. */
struct round {
    float savings[MAX_TIERS];
    struct forecast_sample sample;
    double refused_runs, refused_pages; /* for want of mappings */
};

/* Advice to be cold is believed until the page has come back at once, twice. */
static unsigned judge(const struct policy *policy, struct round *round, struct region *region,
                      unsigned page)
{
    const struct page_info *info = &region->pages[page];
    float rate = evidence_rate(region, page);

    if (!info->known)
        return info->tier;
    if ((info->flags & INFO_COLD) && !history_is_quick(info))
        rate = 0;
    forecast_count(&round->sample, policy, region, page, rate);
    if (!plan_can_move(info) || (info->flags & INFO_HOT))
        return info->tier;
    return best_tier(policy, round->savings, info, rate, rate_epochs(region, page));
}

/* Without guard regions, each hidden run costs two mappings. The longest runs get them. */
static bool affords_run(struct policy *policy, struct round *round, unsigned pages, bool is_new)
{
    if ((float)pages < auto_state(policy)->least_run_pages)
        return false;
    if (is_new && policy->budget.boundaries < 4) {
        round->refused_runs++;
        round->refused_pages += pages;
        return false;
    }
    policy->budget.boundaries -= is_new ? 2 : 0;
    return true;
}

static void move(struct policy *policy, struct region *region, unsigned page, unsigned tier,
                 bool is_forced)
{
    struct auto_state *state = auto_state(policy);
    struct page_info *info = &region->pages[page];
    /* A page that is not worth its sweeps even at the ceiling comes back within the budget too. */
    bool may_fetch = state->fetch_pages >= 1 || is_forced ||
                     (state->price_share == 1 && state->sweep_rate > evidence_rate(region, page));
    bool allowed = tier ? state->hide_pages > 0 || (info->flags & INFO_COLD)
                        : may_fetch && policy->input->pressure == 0 &&
                              plan_room_pages(policy, 0) > CHUNK_PAGES;

    if (tier == info->tier || !allowed || !plan_has_time(policy) ||
        !plan_move(policy, region, page, tier)) {
        policy->result.has_moves_left |= tier > info->tier;
        return;
    }
    *(tier ? &state->hide_pages : &state->fetch_pages) -= 1;
    /* The guess on which it was hidden has not held, for it or for its like. */
    if (!tier && !info->uses)
        rate_reset(info, RATE_OF_NEW_PAGE);
}

static void visit(struct policy *policy, struct round *round, struct region *region)
{
    uint8_t tiers[CHUNK_PAGES];

    for (unsigned page = 0; page < CHUNK_PAGES; page++)
        tiers[page] = (uint8_t)judge(policy, round, region, page);
    for (unsigned first = 0, end; first < CHUNK_PAGES; first = end) {
        bool hides = tiers[first] >= policy->ram_tiers, is_new = true, afforded;

        for (end = first; end < CHUNK_PAGES && (tiers[end] >= policy->ram_tiers) == hides; end++)
            is_new &= !region->pages[end].hidden;
        afforded = !hides || !policy->input->stored_runs_split ||
                   affords_run(policy, round, end - first, is_new);
        for (unsigned page = first; page < end; page++) {
            const struct page_info *info = &region->pages[page];

            if (afforded || info->tier >= policy->ram_tiers)
                move(policy, region, page, afforded ? tiers[page] : 0, !afforded);
            if (hides || info->tier >= policy->ram_tiers)
                admit(policy, round->savings, region, page,
                      info->hidden ? info->tier : tiers[page]);
        }
    }
}

void rule_apply(struct policy *policy)
{
    struct auto_state *state = auto_state(policy);
    struct round round = {0};

    find_savings(policy->input, round.savings);
    for_each_region (region, policy)
        if (plan_has_turn(policy, region, state->stride))
            visit(policy, &round, region);
    state->expected_misses = round.sample.stored_rate * state->stride;
    state->least_run_pages +=
        (float)(round.refused_pages / fmax(2 * round.refused_runs, 1) - state->least_run_pages) /
        PAYBACK_EPOCHS * SETTLE_EPOCHS;
    forecast_update(&state->forecast, &round.sample, policy);
}
