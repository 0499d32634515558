/*
 * `random`: the fastest tier is filled, and regions drawn at random take any room that comes free.
 */
#include "policy/balance.h"
#include "policy/papers/amp.h"

static uint8_t random_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    uint64_t mix = (region->index + policy->seed) * UINT64_C(0x9e3779b97f4a7c15);

    (void)page;
    mix = (mix ^ mix >> 32) * UINT64_C(0xd6e8feb86659fd93);
    return (uint8_t)(HEAT_MIN + (mix >> 32) % HEAT_MAX);
}

static bool region_rises(const struct policy *policy, const struct region *region)
{
    (void)policy;
    (void)region;
    return true;
}

void amp_place_at_random(struct policy *policy)
{
    struct balance_rules rules = {.region_rises = region_rises, .margin = HEAT_LEVELS};

    balance(policy, &rules);
}

static void random_plan(struct policy *policy)
{
    amp_place_at_random(policy);
    policy->result.wants_referenced = policy->result.wants_samples = false;
}

const struct policy_ops random_ops = {.name = "random", .plan = random_plan, .heat = random_heat};
