/* `static`: pages stay where they are. When a cap forces some out, the oldest go. */
#include "policy/plan.h"

static void static_plan(struct policy *policy)
{
    policy->result.wants_referenced = policy->result.wants_samples = false;
}

static uint8_t static_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    (void)policy;
    return plan_heat_of_age(history_stamp_age(region, page));
}

const struct policy_ops static_ops = {.name = "static", .plan = static_plan, .heat = static_heat};
