/* `lfu`: what was used most in the last 64 epochs is in the fastest tier. */
#include "policy/papers/amp.h"
#include "policy/papers/frequency.h"
#include "policy/papers/ranking.h"

uint8_t lfu_region_heat(const struct region *region)
{
    return (uint8_t)(HEAT_MIN + __builtin_popcountll(region->history));
}

static uint8_t lfu_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    float used_share = (float)__builtin_popcountll(region->history) / 64;

    (void)policy;
    return rate_level(used_share * ranking_rate(region, page));
}

const struct policy_ops lfu_ops = {
    .name = "lfu",
    .observe = frequency_observe,
    .plan = amp_place_by_heat,
    .heat = lfu_heat,
};
