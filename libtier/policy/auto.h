/* The two halves of `auto`: auto.c keeps the budget and places pages, reclaim.c frees memory. */
#pragma once

#include "policy/plan.h"

/* What the budget allows in this pass. */
struct reclaim_terms {
    unsigned idle_epochs; /* a fault is worth it if it buys a page this long out of tier 0 */
    bool overspent;       /* the last epoch lost more than its share */
    double fetch_faults;  /* so many of its faults are to be prevented, by fetching regions */
    float fetch_share;    /* in which at least this share of the hidden pages faulted */
    uint64_t headroom_pages;
};

/* Takes cold pages to the tiers that repay them, within policy->budget. */
void reclaim(struct policy *policy, const struct reclaim_terms *terms);

/* The tier that holds a page for the least, of those with room; 0 if none is cheaper. */
unsigned reclaim_cheapest_tier(const struct policy *policy);

/* Whether reclaim() has any tier to take cold pages to. */
bool reclaim_is_possible(const struct policy *policy);
