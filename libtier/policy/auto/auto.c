/* `auto`: the steps of one pass. model.h is the place to start. */
#include <math.h>

#include "policy/auto/model.h"

static void observe(struct policy *policy, struct region *region)
{
    if (auto_state(policy)->placement.is_active)
        placement_observe(policy, &auto_state(policy)->placement, region);
    evidence_observe(policy, region);
}

/* While nothing has moved for long, and the program still runs, less is spent on looking. */
static bool is_resting(const struct policy *policy)
{
    const struct auto_state *state = auto_state(policy);

    return policy->epoch - state->moving_epoch > LEAST_VISITS && state->busy_epoch == policy->epoch;
}

static void gather_evidence(struct policy *policy, struct auto_state *state)
{
    const struct policy_input *input = policy->input;
    uint64_t regions = input->region_count / VISIT_STRIDE +
                       (policy->used_pages[0] + plan_hidden_pages(policy)) / CHUNK_PAGES;

    state->sweep_epoch = input->is_sweep ? policy->epoch : state->sweep_epoch;
    state->busy_epoch = plan_program_is_quiet(policy) ? state->busy_epoch : policy->epoch;
    state->stride = (unsigned)max_u64(min_u64(input->region_count / LEAST_VISITS, VISIT_STRIDE),
                                      regions / MOST_VISITS + 1) *
                    (is_resting(policy) ? SETTLE_EPOCHS : 1);
    state->sampled_share += (input->sampled_share - state->sampled_share) / (float)state->stride;
    for_each_region (region, policy) {
        bool is_read = region->referenced_pages != REFERENCED_UNKNOWN;

        if (!is_read && !plan_has_turn(policy, region, state->stride))
            continue;
        if (!state->placement.is_active || !placement_visit(&state->placement, region))
            evidence_visit(policy, region);
    }
    for_each_region (region, policy)
        for_each_page (page, &region->touched)
            if (region->pages[page].exposure)
                rule_admit(policy, region, page);
}

/* Watches sort a huge page, or a region without accessed bits, into used and unused pages. */
static void describe(const struct policy *policy, const struct region *region,
                     struct watch_request *request)
{
    request->whole_regions = !region->huge || !rule_cheapest_tier(policy);
    request->sample_epochs = VISIT_STRIDE;
    request->watch_epochs += VISIT_STRIDE;
}

static void plan_tracking(struct policy *policy, struct auto_state *state)
{
    const struct policy_input *input = policy->input;

    plan_grant_faults(policy, state->load < 1 ? input->slowdown / SETTLE_EPOCHS : 0);
    plan_watches(policy, describe);
    state->bits_debt_ns = fmax(state->bits_debt_ns + (double)(input->bits_ns + input->reading_ns) -
                                   SMALL_SHARE * state->budget_ns,
                               0);
    for_each_region (region, policy)
        region->keep_referenced = region->seen.window.epochs < 2 * VISIT_STRIDE &&
                                  region->seen.use != USE_ALL &&
                                  2 * region->seen.window.later_pages < region->mapped_pages;
    policy->result.wants_referenced =
        input->slowdown > 0 && state->bits_debt_ns == 0 && policy->epoch % SETTLE_EPOCHS == 1;
}

static void auto_plan(struct policy *policy)
{
    const struct policy_input *input = policy->input;
    struct auto_state *state = auto_state(policy);
    uint64_t hidden_pages = plan_hidden_pages(policy);
    bool forced;

    if (policy->epoch == 1)
        state->price_share = state->hidden_weight = 1;
    state->placement.is_active = plan_uses_slow_ram(policy);
    price_update(policy);
    rule_prepare(policy);
    gather_evidence(policy, state);
    /* No slowdown at all leaves only what the cap and the cgroup force. */
    if (input->slowdown > 0 || input->pressure > 0)
        rule_apply(policy);
    if ((double)policy->work_ns > SMALL_SHARE * state->budget_ns || state->load > 1 ||
        state->placement.is_active || input->pressure > 0)
        state->moving_epoch = policy->epoch;
    policy->result.choice = (double)policy->work_ns > state->budget_ns ? "moving"
                            : state->price_share < 1                   ? "holding"
                                                                       : "steady";
    forced = placement_fit(policy, &state->placement, rule_cheapest_tier(policy));
    state->hidden_pages = plan_hidden_pages(policy);
    if (state->placement.is_active)
        placement_measure(policy, &state->placement, state->budget_ns, state->stride);
    else
        plan_tracking(policy, state);

    policy->result.wants_samples =
        !is_resting(policy) || policy->epoch % SETTLE_EPOCHS == 0 ||
        (double)hidden_pages > SMALL_SHARE * (double)policy->used_pages[0];
    if (input->slowdown > 0)
        policy->result.usual_misses =
            1 + (uint64_t)(RUSH_FACTOR * input->slowdown * plan_time_ns(policy) /
                           fmax(price_usual_tier(policy)->fault_ns, 1));
    policy->result.budget_conflict = forced && state->load > RUSH_FACTOR;
    if (policy->result.budget_conflict)
        policy->result.choice = "thrashing";
    policy->result.forecast = &state->forecast;
}

static uint8_t auto_new_heat(void)
{
    return rate_level(RATE_OF_NEW_PAGE);
}

static uint8_t auto_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    (void)policy;
    return region->pages[page].exposure ? rate_level(rate_of_page(region, page)) : auto_new_heat();
}

const struct policy_ops auto_ops = {
    .name = "auto",
    .state_bytes = sizeof(struct auto_state),
    .observe = observe,
    .plan = auto_plan,
    .heat = auto_heat,
    .new_heat = auto_new_heat,
};
