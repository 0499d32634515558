/* The heap's pages by rate of use, from which the saving under other settings follows. Pure. */
#pragma once

#include "policy/plan.h"

/* The pages of the regions that had their turn in one pass, by rate_level(). */
struct forecast_sample {
    uint32_t stored[HEAT_LEVELS], resident[HEAT_LEVELS], incompressible[HEAT_LEVELS];
    uint32_t unjudged_pages;
};

struct forecast {
    /* For the whole heap, smoothed. `resident` are those that are free to leave. */
    float stored[HEAT_LEVELS], resident[HEAT_LEVELS], incompressible[HEAT_LEVELS];
    float unjudged_pages;

    double missed_pages;   /* in each epoch, smoothed */
    double time_ns;        /* of an epoch, as the budget counts it */
    double miss_ns, ratio; /* of the densest tier in memory */
    bool over_budget, investing;
};

/* The sample covers one region in `stride`. */
void forecast_update(struct forecast *forecast, const struct forecast_sample *sample,
                     unsigned stride);

/* Notes the costs of the pass in progress. */
void forecast_describe(struct forecast *forecast, const struct policy *policy);

/* How many pages' worth of memory `auto` would save once settled. */
double forecast_saved_pages(const struct forecast *forecast, double slowdown, bool with_file);
