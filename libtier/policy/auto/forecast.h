/* The heap's pages by rate of use, from which the saving under other settings follows. Pure. */
#pragma once

#include "policy/plan.h"

/* What keeps `auto` from saving more. The numbers cross the control socket. */
enum saving_limit {
    LIMIT_UNKNOWN,   /* the policy is not `auto`, or has not run yet */
    LIMIT_LEARNING,  /* much of tier 0 is too new to have been judged */
    LIMIT_MOVING,    /* cold pages are leaving as fast as they can be moved */
    LIMIT_BUDGET,    /* more pages would leave if `slowdown` allowed more misses */
    LIMIT_IN_USE,    /* the pages that could leave are used too often to repay their misses */
    LIMIT_SWEEPS,    /* the program keeps reading everything */
    LIMIT_SNAPSHOTS, /* its forked children do */
    LIMIT_MAPPINGS,  /* vm.max_map_count */
};

/* The pages of the regions that had their turn in one pass, by rate_level(). */
struct forecast_sample {
    uint32_t stored[HEAT_LEVELS], resident[HEAT_LEVELS], incompressible[HEAT_LEVELS];
    uint32_t unjudged_pages;
    double stored_rate; /* their sum */
};

struct forecast {
    /* For the whole heap, smoothed. `resident` are those that are free to leave. */
    float stored[HEAT_LEVELS], resident[HEAT_LEVELS], incompressible[HEAT_LEVELS];
    float unjudged_pages;

    double time_ns;        /* of an epoch, as the budget counts it */
    double fixed_ns;       /* the part of its cost that is not for misses */
    double miss_ns, ratio; /* of the densest tier in memory */
    double sweep_rate;
    enum saving_limit limit;
};

void forecast_count(struct forecast_sample *sample, const struct policy *policy,
                    const struct region *region, unsigned page, float rate);

/* After the moves of a pass have been planned. */
void forecast_update(struct forecast *forecast, const struct forecast_sample *sample,
                     const struct policy *policy);

/* How many pages' worth of memory `auto` would save once settled. */
double forecast_saved_pages(const struct forecast *forecast, double slowdown, bool with_file);
