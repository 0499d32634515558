/* Takes the pages with the lowest rates out of tier 0, each to the tier that repays it best. */
#pragma once

#include "policy/auto/model.h"

/* Does what the budget allows, in the regions that have their turn. */
void reclaim(struct policy *policy);

/* The tier that holds a page for the least, of those with room; 0 if none is cheaper. */
unsigned reclaim_cheapest_tier(const struct policy *policy);

/* Notes whether one more miss earns the page, which has this rate now, a place in tier 0. */
void reclaim_judge(const struct policy *policy, struct region *region, unsigned page, float rate);
