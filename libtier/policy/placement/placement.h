/*
 * Keeps the pages with the highest rates in the fastest tiers, when not all fit. `auto` calls it.
 *
 * Pages in slow `ram` do not fault, so they are watched once or a few times, and the time until the
 * fault ranks them even if all are used in every epoch.
 */
#pragma once

#include "policy/plan.h"

/* A page within a factor of the border of tier 0 is measured up to this often. */
#define BORDER_USES 3
/* A page that comes to tier 0 must repay the moves within this time. */
#define PLACEMENT_PAYBACK_EPOCHS 32
/* This many waits in one region tell whether its pages are alike. */
#define POOLED_WAITS 128
/* Accessed bits that are sure to be set again are left for up to this long. */
#define WINDOW_EPOCHS 10
/* A scan that passes within one epoch's time shows in two, so a long spell of use takes a third. */
#define LONG_SPELL_EPOCHS 3

struct placement {
    bool is_active;    /* pages lie in slow `ram` */
    bool has_locality; /* the pages that fit into tier 0 serve most uses, for long enough */
    double debt_ns, bits_debt_ns;
    float busy_offset;       /* see placement_busy_rate() */
    unsigned border_level;   /* about the lowest that has a place in tier 0 */
    size_t cursor;           /* the next region to be measured */
    float checks, surprises; /* faults on pages that were well measured, lately */
    uint64_t arrived_pages;  /* in tier 0, in the last epoch */
    float level_pages[HEAT_LEVELS];
};

/* The usual rate of a page that is used in every epoch. It starts at eight uses. */
static inline float placement_busy_rate(const struct placement *placement)
{
    return rate_of_level((unsigned)((float)rate_level(8) + placement->busy_offset));
}

/* For how many epochs in a row a region with this history has been in use. */
static inline unsigned placement_spell(uint64_t history)
{
    return ~history ? (unsigned)__builtin_ctzll(~history) : 64;
}

/* The length of the last spell of use that has ended, or 0. */
static inline unsigned placement_earlier_spell(uint64_t history)
{
    uint64_t earlier = history & (history + 1);

    return earlier ? placement_spell(earlier >> __builtin_ctzll(earlier)) : 0;
}

/* One busy epoch may be a scan that has passed by now, unless the last spell of use was longer. */
static inline bool placement_use_will_last(const struct region *region)
{
    unsigned spell = placement_spell(region->history);

    return spell > 1 || (spell && placement_earlier_spell(region->history) >= LONG_SPELL_EPOCHS);
}

/* Sees the epoch's faults, before they go into the rates. */
void placement_observe(const struct policy *policy, struct placement *placement,
                       struct region *region);

/*
 * Corrects a region's rates by its waits and its accessed bits. False if it has no bits, or if its
 * use has ended. A pause in use that comes and goes is no end.
 */
bool placement_visit(const struct placement *placement, struct region *region);

/*
 * Fits each tier to its capacity. Near a cgroup's limit, it also sheds pages to `shed_tier`.
 * Returns whether pages are being forced out of a full tier 0.
 */
bool placement_fit(struct policy *policy, struct placement *placement, unsigned shed_tier);

/* Plans the watches and the accessed bits, for about `budget_ns` in each epoch. Call it last. */
void placement_measure(struct policy *policy, struct placement *placement, double budget_ns,
                       unsigned stride);
