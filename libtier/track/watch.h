/*
 * Which pages to watch. Pure, like the history.
 *
 * A probe watches a region's whole mapped group, to sort it into used and unused pages. A sample
 * watches a few of them, where accessed bits are missing or cannot be believed; if enough of the
 * sample stays unused, a probe follows. Both back off, and both draw on a budget of faults.
 */
#pragma once

#include "track/history.h"

/* Shared by the regions of one pass. */
struct watch_budget {
    double faults; /* the last probe may overdraw it */
    uint64_t boundaries;
};

struct watch_request {
    bool whole_regions;     /* the policy never looks at single pages: leave huge pages whole */
    bool needs_pages;       /* the policy would act on single pages of this region */
    bool mixed;             /* and accessed bits say that they differ */
    unsigned sample_epochs; /* how long a sampled page has to be used */
    unsigned watch_epochs;  /* how long a watch that is not needed stays */
};

struct watch_plan {
    struct pageset watch, unwatch;
};

/* Call it in every epoch, after history_observe(). False if there is nothing to do. */
bool watch_choose(struct region *region, const struct watch_request *request,
                  struct watch_budget *budget, struct watch_plan *plan);

/* The page is about to move down to another `ram` tier. */
void watch_note_demotion(struct region *region, unsigned page);

/* The most boundaries that hiding the mapped group can leave once the used pages are back. */
uint64_t watch_boundaries(const struct region *region);
