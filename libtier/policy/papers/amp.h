/* AMP's three policies (IEEE Transactions on Computers, 2022). Each ranks whole regions. */
#pragma once

#include "policy/plan.h"

uint8_t lru_region_heat(const struct region *region);
uint8_t lfu_region_heat(const struct region *region);

/* Fills each tier with the regions that the policy's heat ranks highest. */
void amp_place_by_heat(struct policy *policy);

/* Moves only what a capacity forces out, and what free room lets in. */
void amp_place_at_random(struct policy *policy);
