/* `auto`: the steps of one pass. model.h states the model. */
#include <math.h>

#include "policy/auto/budget.h"
#include "policy/auto/evidence.h"
#include "policy/auto/exchange.h"
#include "policy/auto/reclaim.h"
#include "policy/balance.h"

/* Watches sort a huge page, or a region without accessed bits, into used and unused pages. */
static void describe(const struct policy *policy, const struct region *region,
                     struct watch_request *request)
{
    const struct auto_state *state = auto_state(policy);

    request->needs_pages = state->placing;
    request->whole_regions = !region->huge || (!state->placing && !reclaim_cheapest_tier(policy));
    request->sample_epochs = state->placing ? request->sample_epochs : WINDOW_EPOCHS;
    request->watch_epochs += WINDOW_EPOCHS;
}

static void plan_faults(struct policy *policy, struct auto_state *state)
{
    const struct budget *budget = &state->budget;
    /* A hot page that is left in slow `ram` costs time too, so finding it may go into debt. */
    double time_ns = state->placing
                         ? fmin((budget->credit_ns + MOST_CREDIT * budget->ceiling_ns) / 4,
                                (double)policy->input->interval_ns / 4)
                         : fmin(budget->credit_ns, budget->ceiling_ns / 4);

    policy->budget.faults = time_ns / fmax(policy->input->tiers[0].fault_ns, 1);
    plan_watches(policy, describe);
    if (state->placing)
        exchange_measure(policy);
}

static const char *choice(const struct policy *policy, const struct budget *budget)
{
    const struct auto_state *state = auto_state(policy);

    if (policy->result.budget_conflict ||
        (state->placing && !state->has_locality && !policy->work_ns))
        return "thrashing";
    if (budget->invested_ns > 0)
        return "moving";
    return budget->quota_ran_out ? "holding" : "steady";
}

static uint64_t pages_in_use(const struct policy *policy)
{
    uint64_t pages = 0;

    for (unsigned tier = 0; tier < policy->input->tier_count; tier++)
        pages += policy->input->tiers[tier].used_pages;
    return pages;
}

static unsigned choose_stride(const struct policy *policy, const struct auto_state *state)
{
    size_t regions = policy->input->region_count;
    uint64_t pages = regions * SPARSE_VISIT_PAGES + pages_in_use(policy);
    unsigned most = state->budget.fetch_share > 0 ? FETCH_EPOCHS : VISIT_STRIDE;
    unsigned stride = (unsigned)max_u64(min_u64(regions / LEAST_VISITS, most),
                                        pages / CHUNK_PAGES / MOST_VISITS + 1);

    return state->resting && most == VISIT_STRIDE ? stride * RESTING_FACTOR : stride;
}

/* Where little moves, little is spent on looking. */
static void plan_attention(struct policy *policy, struct auto_state *state)
{
    const struct policy_input *input = policy->input;
    double pages = (double)pages_in_use(policy);
    double moved = (double)state->arrived_pages +
                   (double)policy->work_ns / fmax(budget_usual_tier(policy)->move_ns, 1);

    state->moved_share += (moved / fmax(pages, 1) - state->moved_share) / VISIT_STRIDE;
    /* A program that has gone quiet has much to give, and passes have their own rest then. */
    state->resting = state->moved_share < RESTING_MOVED_SHARE && !state->placing && !state->tight &&
                     input->pressure == 0 && !auto_program_is_quiet(input);
    policy->result.wants_samples =
        !state->resting || policy->epoch % RESTING_FACTOR == 0 ||
        (double)policy->used_pages[0] < (1 - WORTH_SAMPLING_SHARE) * pages;
}

static void auto_plan(struct policy *policy)
{
    const struct policy_input *input = policy->input;
    struct auto_state *state = auto_state(policy);
    struct budget *budget = &state->budget;
    double miss_ns = budget_miss_ns(budget_usual_tier(policy));
    bool forced;

    if (policy->epoch == 1) {
        state->busy_level = rate_level(VISIT_STRIDE);
        state->moved_share = 1;
    }
    if (input->is_sweep)
        state->sweep_epoch = policy->epoch;
    state->tight = plan_room_pages(policy, 0) <= balance_share_pages(policy, 12);
    state->placing = plan_uses_slow_ram(policy);
    budget_update(policy, budget);
    state->stride = choose_stride(policy, state);
    state->sampled_share += (input->sampled_share - state->sampled_share) / (float)state->stride;
    for_each_region (region, policy)
        if (auto_has_turn(policy, region) || region->referenced_pages != REFERENCED_UNKNOWN)
            evidence_visit(policy, region);

    /* No slowdown at all leaves only what the cap and the cgroup force. */
    if (input->slowdown > 0 || input->pressure > 0)
        reclaim(policy);
    forced = exchange_pages(policy) || input->forced_pages;
    budget->invested_share = budget->invested_ns / fmax((double)policy->work_ns, 1);
    plan_faults(policy, state);
    budget_plan_bits(policy, budget);
    plan_attention(policy, state);

    /* Sweeps that come too often for the budget are a working set. */
    if (input->slowdown > 0 &&
        (input->is_sweep || budget->credit_ns > -MOST_DEBT / 2.0 * budget->ceiling_ns))
        policy->result.usual_misses =
            1 + (uint64_t)(STRAIN_FACTOR * input->slowdown *
                           (double)max_u64(input->program_cpu_ns, input->interval_ns) / miss_ns);
    policy->result.budget_conflict =
        forced && state->tight && budget->strained_epochs >= STRAIN_EPOCHS;
    policy->result.choice = choice(policy, budget);
    forecast_describe(&state->forecast, policy);
    policy->result.forecast = &state->forecast;
}

static uint8_t auto_new_heat(void)
{
    return rate_level(NEW_RATE);
}

static uint8_t auto_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    (void)policy;
    return region->pages[page].exposure ? rate_level(auto_rate(region, page)) : auto_new_heat();
}

const struct policy_ops auto_ops = {
    .name = "auto",
    .state_bytes = sizeof(struct auto_state),
    .observe = evidence_observe,
    .plan = auto_plan,
    .heat = auto_heat,
    .new_heat = auto_new_heat,
};
