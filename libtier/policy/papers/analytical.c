/*
 * `analytical` (TierScape): at the end of each window, the placement of regions with the least
 * predicted overhead whose cost is at most cheapest + alpha x (all in tier 0 - cheapest).
 */
#include <math.h>

#include "policy/papers/knapsack.h"
#include "policy/papers/profile.h"

/* What a used page loses in an epoch for each slow `ram` tier down. Faults cannot measure it. */
#define SLOW_RAM_NS 2000

/* Moving must promise this much less overhead, or equal regions would trade places for ever. */
#define STAY_FACTOR 0.9F

static unsigned main_tier(const struct policy *policy, const struct region *region)
{
    unsigned most = 0;

    for (unsigned tier = 1; tier < policy->input->tier_count; tier++)
        if (region->tier_pages[tier] > region->tier_pages[most])
            most = tier;
    return most;
}

/* Idle regions differ too: the longer one has been idle, the less it is expected to be used. */
static float expected_hotness(const struct region *region)
{
    unsigned octave = 32 - (unsigned)__builtin_clz(region->age_epochs | 1);

    return region->notes.profile.hotness + (float)region->in_use_pages / (float)(1024 * octave);
}

/* Fills in the options, and returns the bound on their cost. */
static double describe_options(const struct policy *policy, struct knapsack_option *options)
{
    const struct policy_input *input = policy->input;
    float page_cost[MAX_TIERS] = {0};
    float latency_ns[MAX_TIERS] = {0};
    double cheapest = INFINITY;
    uint64_t pages = 0;

    for (unsigned tier = 0; tier < input->tier_count; tier++) {
        const struct policy_tier *option = &input->tiers[tier];
        bool usable = option->capacity_pages || !tier;

        page_cost[tier] = (float)(usable ? option->price / fmax(option->ratio, 1) : INFINITY);
        latency_ns[tier] = (float)(option->compressed ? option->fault_ns : tier * SLOW_RAM_NS);
        cheapest = fmin(cheapest, page_cost[tier]);
    }
    for_each_region (region, policy) {
        unsigned now = main_tier(policy, region);
        float hotness = expected_hotness(region);

        for (unsigned tier = 0; tier < input->tier_count; tier++)
            *options++ = (struct knapsack_option){
                .weight = page_cost[tier] * (float)max_u64(region->in_use_pages, 1),
                .loss = hotness * latency_ns[tier] * (tier == now ? STAY_FACTOR : 1),
            };
        pages += max_u64(region->in_use_pages, 1);
    }

    /* The slack is for rounding, so that alpha = 1 keeps every region in tier 0. */
    return (double)pages * (cheapest + input->alpha * (page_cost[0] - cheapest)) * (1 + 1e-6);
}

static void run_model(struct policy *policy)
{
    const struct policy_input *input = policy->input;
    struct knapsack problem = {.items = input->region_count, .options = input->tier_count};
    size_t option_bytes = problem.items * problem.options * sizeof(struct knapsack_option);
    size_t scratch_bytes = knapsack_scratch_bytes(&problem);
    size_t bytes = option_bytes + scratch_bytes + problem.items;
    char *block = policy->memory.alloc(bytes);
    uint8_t *choices;

    if (!block)
        return;
    choices = (uint8_t *)block + option_bytes + scratch_bytes;
    problem.table = (struct knapsack_option *)block;
    problem.capacity = describe_options(policy, (struct knapsack_option *)block);
    knapsack_solve(&problem, block + option_bytes, choices);
    for (size_t index = 0; index < problem.items; index++) {
        input->regions[index]->notes.profile.tier = choices[index];
        if (choices[index])
            profile_place(policy, input->regions[index], choices[index]);
    }
    policy->memory.free(block, bytes);
}

static void analytical_plan(struct policy *policy)
{
    if (profile_update(policy) && policy->input->region_count)
        run_model(policy);
    profile_finish(policy);
}

const struct policy_ops analytical_ops = {
    .name = "analytical",
    .observe = frequency_observe,
    .plan = analytical_plan,
    .heat = profile_heat,
};
