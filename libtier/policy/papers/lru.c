/* `lru`: what was used most recently is in the fastest tier. */
#include <math.h>

#include "policy/papers/amp.h"
#include "policy/papers/frequency.h"
#include "policy/papers/ranking.h"

uint8_t lru_region_heat(const struct region *region)
{
    return plan_heat_of_age(region->age_epochs);
}

/* Where no idle time is known, a page's rate says how long ago it is likely to have been used. */
static uint8_t lru_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    uint64_t idle_epochs = max_u64(region->age_epochs, history_idle_epochs(region, page));

    (void)policy;
    if (idle_epochs)
        return rate_level(1 / (float)(idle_epochs + 1));
    return rate_level(
        fmaxf(ranking_rate(region, page), 1 / (float)(history_stamp_age(region, page) + 1)));
}

const struct policy_ops lru_ops = {
    .name = "lru",
    .observe = frequency_observe,
    .plan = amp_place_by_heat,
    .heat = lru_heat,
};
