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
void rule_prepare(struct policy *policy)
{
    const struct policy_input *input = policy->input;
    struct auto_state *state = auto_state(policy);
    bool capped = input->tiers[0].capacity_pages != CAPACITY_UNLIMITED;
    double ratio = 1;

    for (unsigned tier = 0; tier < input->tier_count; tier++) {
        const struct policy_tier *option = &input->tiers[tier];
        struct offer *offer = &state->offers[tier];

        /* A later tier is there for being denser, whatever pages each has been given so far. */
        ratio = option->compressed ? fmax(option->ratio, ratio * 1.1) : 1;
        offer->saving = option->compressed || !capped
                            ? (float)(1 - option->price / ratio / input->tiers[0].price)
                            : 0;
        offer->use_ns = (float)(option->compressed ? option->fault_ns : option->access_ns);
        offer->move_ns = (float)option->move_ns;
        offer->income_ns = offer->saving * (float)state->price_ns;
    }
}

/* A page's part in the cost of a sweep. A snapshot comes to it once for each object on it. */
static float sweep_weight(const struct region *region, unsigned page)
{
    unsigned misses = region->child_misses ? region->child_misses[page] : 0;

    return misses ? (float)misses / USUAL_OBJECTS : 1;
}

static unsigned best_tier(const struct policy *policy, const struct region *region, unsigned page,
                          unsigned from, float rate, float epochs)
{
    const struct auto_state *state = auto_state(policy);
    const struct offer *offers = state->offers;
    const float most_move_ns = (float)(state->price_ns * MOST_MOVE_SHARE);
    const float misses = rate + state->rush_rate + state->sweep_rate * sweep_weight(region, page);
    float best_gain =
        offers[from].income_ns - (from < policy->ram_tiers ? rate : misses) * offers[from].use_ns;
    unsigned best = from;

    /* Pages in slow `ram` rise by placement, and the others only to tier 0 or within the pools. */
    for (unsigned tier = from < policy->ram_tiers ? from + 1 : 0; tier < policy->input->tier_count;
         tier++) {
        const struct policy_tier *option = &policy->input->tiers[tier];
        float gain =
            offers[tier].income_ns - (option->compressed ? misses : rate) * offers[tier].use_ns;

        if (gain <= best_gain)
            continue;
        /* A page that looks cold enough for a file may have been lucky, or the requests paused. */
        if (option->takes_any_page && tier > from && tier > policy->ram_tiers)
            gain -= rate * offers[tier].use_ns;
        gain -= min_float(tier > from ? offers[tier].move_ns / max_float(epochs, PAYBACK_EPOCHS)
                                      : offers[from].move_ns / PAYBACK_EPOCHS,
                          most_move_ns);
        if (gain > best_gain &&
            (!tier ||
             (offers[tier].saving > 0 && (option->compressed || tier > from) &&
              plan_room_pages(policy, tier) && plan_tier_takes(option, &region->pages[page])))) {
            best_gain = gain;
            best = tier;
        }
    }
    return best;
}

unsigned rule_cheapest_tier(const struct policy *policy)
{
    const struct offer *offers = auto_state(policy)->offers;
    unsigned best = 0;

    for (unsigned tier = 1; tier < policy->input->tier_count; tier++)
        if (offers[tier].saving > offers[best].saving && plan_room_pages(policy, tier))
            best = tier;
    return best;
}

/*
 * A page that was hidden on a guess is judged as it will be after its first miss. One that no
 * longer belongs in a file comes back too, to be placed afresh.
 */
static void admit(const struct policy *policy, struct region *region, unsigned page, unsigned tier)
{
    float first_miss = region->pages[page].uses ? 0 : 1 / rate_epochs(region, page);
    unsigned best =
        best_tier(policy, region, page, tier, evidence_rate(region, page) + first_miss, 0);

    if (best < tier && (!best || policy->input->tiers[tier].takes_any_page))
        pageset_add(&region->earned, page);
    else
        pageset_remove(&region->earned, page);
}

void rule_admit(const struct policy *policy, struct region *region, unsigned page)
{
    admit(policy, region, page,
          region->pages[page].tier >= policy->ram_tiers
              ? region->pages[page].tier
              : (unsigned)(price_usual_tier(policy) - policy->input->tiers));
}

/* What one pass gathers while it goes over its regions. */
struct round {
    struct forecast_sample sample;
    float hidden_pages, hidden_weight;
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
    if (info->tier >= policy->ram_tiers) {
        round->hidden_pages++;
        round->hidden_weight += sweep_weight(region, page);
    }
    if (!plan_can_move(info) || (info->flags & INFO_HOT))
        return info->tier;
    return best_tier(policy, region, page, info->tier, rate, rate_epochs(region, page));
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
    const struct offer *offer = &state->offers[info->tier];
    /* A page that is not worth its sweeps even at the ceiling comes back within the budget too. */
    bool may_fetch =
        state->fetch_pages >= 1 || is_forced ||
        state->sweep_rate * sweep_weight(region, page) * offer->use_ns * state->price_share >
            offer->saving * state->price_ns;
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
                admit(policy, region, page, info->hidden ? info->tier : tiers[page]);
        }
    }
}

void rule_apply(struct policy *policy)
{
    struct auto_state *state = auto_state(policy);
    struct round round = {0};

    for_each_region (region, policy)
        if (plan_has_turn(policy, region, state->stride))
            visit(policy, &round, region);
    state->expected_misses = round.sample.stored_rate * state->stride;
    state->hidden_weight +=
        ((round.hidden_weight + 1) / (round.hidden_pages + 1) - state->hidden_weight) /
        (float)state->stride;
    state->least_run_pages +=
        (float)(round.refused_pages / fmax(2 * round.refused_runs, 1) - state->least_run_pages) /
        PAYBACK_EPOCHS * SETTLE_EPOCHS;
    forecast_update(&state->forecast, &round.sample, policy);
}
