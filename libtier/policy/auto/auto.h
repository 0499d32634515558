/* The parts of `auto`: auto.c keeps the budget, auto_heat.c ranks pages, reclaim.c frees memory. */
#pragma once

#include "policy/plan.h"

/* Levels of heat for each doubling of the rate of use. */
#define HEAT_OCTAVE 16

/* Works out the heat of the region's mapped group. Call it once in each pass, before auto_heat().
 */
void auto_rate_group(struct region *region);
uint8_t auto_heat(const struct policy *policy, const struct region *region, unsigned page);

/* The share of epochs in which the region was used, among 32 that ended so many epochs ago. */
float auto_frequency(const struct region *region, unsigned epochs);

/* What the budget allows in this pass. */
struct reclaim_terms {
    unsigned idle_epochs; /* a fault is worth it if it buys a page this long out of tier 0 */
    bool overspent;       /* the last epoch lost more than its share */
    double fetch_faults;  /* so many of its faults are to be prevented, by fetching regions */
    float fetch_share;    /* in which at least this share of the hidden pages faulted */
    double work_ns; /* the most background work, beside a busy program with no core to spare */
    uint64_t headroom_pages;
};

/* Takes cold pages to the tiers that repay them, within policy->budget. */
void reclaim(struct policy *policy, const struct reclaim_terms *terms);

/* The tier that holds a page for the least, of those with room; 0 if none is cheaper. */
unsigned reclaim_cheapest_tier(const struct policy *policy);

/* Whether reclaim() has any tier to take cold pages to. */
bool reclaim_is_possible(const struct policy *policy);
