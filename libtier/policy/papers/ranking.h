/*
 * AMP and TierScape rank regions of 2 MiB. Where popular keys lie scattered, all regions are alike.
 * So the pages of a region that is no huge page are ranked one by one, by the time from watching
 * each to its fault. That is done only while the regions in use do not all fit into tier 0.
 */
#pragma once

#include "policy/plan.h"

/* The page's uses in an epoch in which its region is used. One, unless it has been measured. */
float ranking_rate(const struct region *region, unsigned page);

/* Call it last. The policy's `observe` must call frequency_observe(). */
void ranking_plan_watches(struct policy *policy);
