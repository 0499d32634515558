/* `lfu`: the regions used in most of the last 64 epochs are in the fastest tier. */
#include "policy/papers/amp.h"

uint8_t lfu_region_heat(const struct region *region)
{
    return (uint8_t)(HEAT_MIN + __builtin_popcountll(region->history));
}

static uint8_t lfu_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    (void)policy;
    (void)page;
    return lfu_region_heat(region);
}

const struct policy_ops lfu_ops = {.name = "lfu", .plan = amp_place_by_heat, .heat = lfu_heat};
