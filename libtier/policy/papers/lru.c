/* `lru`: the regions used most recently are in the fastest tier. */
#include "policy/papers/amp.h"

uint8_t lru_region_heat(const struct region *region)
{
    return plan_heat_of_age(region->age_epochs);
}

static uint8_t lru_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    (void)policy;
    (void)page;
    return lru_region_heat(region);
}

const struct policy_ops lru_ops = {.name = "lru", .plan = amp_place_by_heat, .heat = lru_heat};
