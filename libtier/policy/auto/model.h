/*
 * `auto` is one rule and one price. docs/policies.md has the outline.
 *
 *   evidence.c  gives each page a rate of use (track/rate.h);
 *   rule.c      puts it in the tier where its saving best repays its misses at the price;
 *   price.c     moves the price until the cost meets `slowdown`.
 *
 * Times are in epochs. Placement among `ram` tiers is policy/placement's, and shares the rates.
 */
#pragma once

#include "policy/auto/forecast.h"
#include "policy/placement/placement.h"

/* The share of `slowdown` that is spent. The rest is for what no clock of ours sees. */
#define AIM 0.85
/* The highest price of a page, per unit of `slowdown`. At 5% and 1 s, a core buys 2 GiB. */
#define CEILING_NS 38000
/* An error in the cost is corrected over about this long. */
#define SETTLE_EPOCHS 4
/* A cost that has just changed is believed once its mean over this long has changed too. */
#define MEAN_EPOCHS 32
/* A cost that is further from the budget than this factor counts as no further. */
#define MOST_FACTOR 16
/* A cost of this many times the budget is a rush. */
#define RUSH_FACTOR 2
/* Sweeps and snapshots are averaged over this long. */
#define SWEEP_EPOCHS 512
/* A snapshot is taken to miss so often on a page, until one has shown better. */
#define USUAL_OBJECTS 4
/*
 * A move must repay itself in this time or, on the way down, in as long as the page has been cold.
 * It never counts for more than this share of the price.
 */
#define PAYBACK_EPOCHS 128
#define MOST_MOVE_SHARE 0.2
/* This share of the budget is for accessed bits, and as much again is too little to learn from. */
#define SMALL_SHARE (1.0 / 32)
/* With less contention for the cores than this, background work has one of its own. */
#define LEAST_CONTENTION 0.05
/* However seldom its neighbours are used, a page is taken to have had this many uses. */
#define LEAST_PRIOR_USES 0.125F
/* Where nothing reports on a mapped page, it is taken to be idle for this share of the time, ... */
#define RETRY_SHARE 0.05F
/* ... or for this share, if it was never seen in use. */
#define UNTRIED_SHARE 0.25F
/* A rate is refuted by an idle time in which it predicts this many uses. */
#define REFUTING_USES 3
/* A pass visits one region in eight, but no fewer and no more regions than these. */
#define VISIT_STRIDE 8
#define LEAST_VISITS 32
#define MOST_VISITS 128

/* What recurring sweeps cost. All of it fades. */
struct sweeps {
    double total_ns, children_ns;
    double current_ns, largest_ns; /* of a single one */
    double page_epochs;            /* for which pages were hidden meanwhile, by their weights */
};

/* A tier's side of the rule, in nanoseconds. */
struct offer {
    float saving;    /* as a share of a page in tier 0 */
    float income_ns; /* in each epoch: the saving at the price */
    float use_ns, move_ns;
};

struct auto_state {
    /* Set by price_update(). */
    double budget_ns, price_ns;     /* for this epoch; and what a page's saving is worth in each */
    double price_share;             /* of the ceiling */
    double calm_ns;                 /* the cost of the last epoch without a sweep */
    double mean_load, load;         /* cost over budget: see price_update() */
    double mean_returned;           /* pages in each epoch */
    double hide_pages, fetch_pages; /* the quotas of this pass */
    struct sweeps sweeps;
    float sweep_rate; /* their cost, as misses of a hidden page of the usual weight */
    float rush_rate;  /* of each hidden page: the misses beyond the budget, which none foresaw */
    struct offer offers[MAX_TIERS];

    /* Left by the last pass. */
    double expected_misses;
    float hidden_weight;   /* the mean of the hidden pages' weights in a sweep */
    uint64_t hidden_pages; /* once its moves were made */
    float least_run_pages; /* where mappings are short, a hidden run must be this long */

    double bits_debt_ns;
    float sampled_share; /* the mean of the input's, since a region's last turn */
    unsigned stride;     /* one region in so many has its turn in this pass */
    uint64_t sweep_epoch, busy_epoch, moving_epoch; /* the last of each kind */
    struct placement placement;
    struct forecast forecast;
};

static inline struct auto_state *auto_state(const struct policy *policy)
{
    return (struct auto_state *)policy->state;
}

/* Books the epoch's faults and samples. Touches only the pages that had any. */
void evidence_observe(struct policy *policy, struct region *region);

/* Books the time since the last visit, and any reading of the accessed bits. */
void evidence_visit(struct policy *policy, struct region *region);

/* Uses in each epoch. A page that was never seen in use goes by its neighbours. */
float evidence_rate(const struct region *region, unsigned page);

/* Works out what each tier offers at the new price. */
void rule_prepare(struct policy *policy);

/* Notes whether one more miss would earn the page a place in tier 0. */
void rule_admit(const struct policy *policy, struct region *region, unsigned page);

/* Plans the moves in the regions that have their turn. */
void rule_apply(struct policy *policy);

/* The tier that holds a page for the least, of those with room; 0 if none is cheaper. */
unsigned rule_cheapest_tier(const struct policy *policy);

/* Books the last epoch, and sets the price and the quota. */
void price_update(struct policy *policy);

/* The densest tier that is not a file, if any. Misses in a file are too rare to plan by. */
const struct policy_tier *price_usual_tier(const struct policy *policy);
