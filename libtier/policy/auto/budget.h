/* The controller of `auto`: from what tiering has cost, to how many pages may leave tier 0. */
#pragma once

#include "policy/auto/model.h"

/* The CPU time for each epoch of `time_ns`, when so many pages' worth of memory is being saved. */
double budget_allowance_ns(double slowdown, double saved_pages, double time_ns);

/* The densest tier that is not a file, if any. Misses in a file are too rare to plan by. */
const struct policy_tier *budget_usual_tier(const struct policy *policy);

/* What it takes to serve one miss and to evict the page again. */
double budget_miss_ns(const struct policy_tier *tier);

/* Books the last epoch, and sets what this pass may do. */
void budget_update(struct policy *policy, struct budget *budget);

/* Decides whose accessed bits are cleared, and whether the next pass reads them. Call it last. */
void budget_plan_bits(struct policy *policy, struct budget *budget);
