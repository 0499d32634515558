/* Fits each tier to its capacity by heat: the coldest pages go down, and hotter ones come up. */
#pragma once

#include "policy/plan.h"

struct balance_rules {
    /* Whether the region may have a page that should rise, and whether this one should. */
    bool (*region_rises)(const struct policy *policy, const struct region *region);
    bool (*page_rises)(const struct policy *policy, const struct region *region, unsigned page);

    unsigned margin;         /* a page displaces another only if hotter by at least this */
    uint64_t headroom_pages; /* to keep free in tier 0 */
    uint64_t shed_pages;     /* to send from tier 0 to `shed_tier`, whatever the capacity */
    unsigned shed_tier;
};

struct balance_outcome {
    uint64_t evicted_pages;  /* from tier 0, for lack of room and not in exchange */
    uint64_t left_out_pages; /* should rise to tier 0, and found no place */
};

struct balance_outcome balance(struct policy *policy, const struct balance_rules *rules);

/* A share of tier 0's capacity; none if that is unlimited. */
uint64_t balance_share_pages(const struct policy *policy, unsigned divisor);
