/*
 * The model behind `auto`, with all its constants. docs/policies.md explains it at length.
 *
 * Each page has a rate of use (track/rate.h). Out of tier 0 it saves memory, and costs its rate
 * times the time that one use loses there. The budget buys misses, the pages with the lowest rates
 * get them, and the highest rate that gets any is the price.
 */
#pragma once

#include "policy/auto/forecast.h"
#include "policy/plan.h"
#include "track/rate.h"

/* The budget. Times are in epochs, and sums of time in allowances for one epoch. */

/* The share of `slowdown` that is spent. The rest is for what no clock of ours sees. */
#define AIM 0.85
/* With nothing saved, this share of it may go on looking. */
#define LOOKING_SHARE 0.04
/* Each page saved earns this long in each epoch, a core for 2 GiB, and more above the usual
 * `slowdown`. */
#define SAVED_PAGE_NS 1900
#define USUAL_SLOWDOWN 0.05
/* Credit pays for about one measurement of each page of a small heap; debt, for a few sweeps. */
#define MOST_CREDIT 48
#define MOST_DEBT 512
/* Debt is repaid over about the time between two sweeps, from at most this share of each epoch. */
#define REPAY_EPOCHS 256
#define MOST_REPAID 0.75
/* Costs are averaged over this long, and the hidden set nears its size over twice that. */
#define MEAN_EPOCHS 4
#define SETTLE_EPOCHS 8
/* With this share of the budget unspent the heap is not settled. */
#define INVESTING_SPARE 0.25
/* Misses this far above the budget are no noise, and after this long no passing change either. */
#define STRAIN_FACTOR 2
#define STRAIN_EPOCHS 8
/* Pages are fetched after so long, and the excess then falls to 1/e in as long again. */
#define FETCH_EPOCHS 3
/* A file may take this many times as large a share of the budget as it has of the saving. */
#define FILE_COST_FACTOR 2
/* Below this share of contended CPU time, background work has a core of its own. */
#define LEAST_CONTENTION 0.05

/* Evidence. */

/* A new page counts as used about once in each epoch. */
#define NEW_RATE 1
/* A mapped page that nothing reports on is taken to be idle for this share of the time, ... */
#define RETRY_SHARE 0.05F
/* ... but its rate falls by at most 1/e in this long, so that busy pages keep their order. */
#define FADE_EPOCHS 128
/* One that was never seen in use is taken to be idle for this share, whatever its neighbours do. */
#define UNTRIED_SHARE 0.25F
/* One sample in each epoch cannot tell rates apart above this. */
#define MOST_SAMPLED_RATE 2
/* A window of accessed bits is this long, unless pages are being placed among `ram` tiers. */
#define WINDOW_EPOCHS 10
/* The sampler is taken to see at least one use in 2^(LEAST_SEEN - 1) of a page that it has seen. */
#define LEAST_SEEN 7
/* The rate at which a page is all but certain to set its bit, in uses for each window. */
#define BUSY_USES 4
/* A wait refutes a rate if it is this many times too short, or if it spans this many uses. */
#define SURPRISE_FACTOR 64
#define LATE_USES 8
/* Fewer pages than this say nothing as a group. */
#define GROUP_PAGES 8
/* The share of the allowance for accessed bits: usually, once settled, and while placing. */
#define BITS_SHARE 0.1
#define SETTLED_BITS_SHARE 0.02
#define PLACING_BITS_SHARE 0.5

/* Reclaim. */

/* A pass looks at one region in eight, but at no fewer and no more regions than these. */
#define VISIT_STRIDE 8
#define LEAST_VISITS 32
#define MOST_VISITS 512
/*
 * Where less than this share of the heap comes or goes in an epoch, visits are this many times
 * rarer. So are epochs with samples, unless a thirty-second of the heap is hidden.
 */
#define RESTING_MOVED_SHARE 0.001
#define RESTING_FACTOR 4
#define WORTH_SAMPLING_SHARE (1.0 / 32)
/* Seeing a region costs as much as seeing this many more of its pages. */
#define SPARSE_VISIT_PAGES 32
/* A page that comes to tier 0 must repay the moves within this time, from a slow node too. */
#define PAYBACK_EPOCHS 32
/* A shorter time with hardly a miss may be only a pause in the requests. */
#define QUIET_EPOCHS 32
/* A page that was never seen in use is mostly far colder than the bound that is known for it. */
#define UNUSED_RATE_SHARE 0.125F

/* Placement among `ram` tiers. */

/* A page displaces one that is used at most a third as often: less is within the error of both. */
#define EXCHANGE_MARGIN (LEVELS_PER_OCTAVE * 13 / 8)
/* A page within this factor of the border of tier 0 is measured up to this often. */
#define BORDER_FACTOR 4
#define BORDER_USES 3
/* This many waits in one region tell whether its pages are alike. */
#define POOLED_WAITS 128
/* ln(mean wait) - mean ln(wait) is 0.58 if all pages have one rate, and 0.88 under Zipf's law. */
#define ALIKE_SPREAD 0.67F
/* Once all is measured, one page in this many is measured again at each visit. */
#define CHECK_STRIDE 2048
/* The share of so many checks that must be surprises for all measurements to be thrown away. */
#define SHIFTED_SHARE 0.25F
#define LEAST_CHECKS 32
/* If tier 0 cannot serve this share of the uses, much more is in use than fits. */
#define LOCAL_SHARE 0.6

/* The controller's state. */
struct budget {
    double ceiling_ns; /* the most that this epoch may cost */
    double credit_ns;
    double bits_debt_ns;
    double mean_cost_ns, mean_missed_ns, mean_file_ns;
    double most_hidden;       /* pages, at any time so far */
    double invested_ns;       /* by the last pass, in moves that are made only once */
    double invested_share;    /* of all its moves */
    bool quota_ran_out;       /* in the last pass */
    unsigned strained_epochs; /* in a row */
    uint64_t quiet_epochs;    /* in a row, with hardly a miss */
    uint64_t missed_pages;    /* in the last epoch without a sweep */

    /* What this pass may do. */
    uint64_t quota_pages;  /* to take out of tier 0 */
    uint64_t paid_pages;   /* those of them whose moves count against the budget */
    float overspent_share; /* of the budget */
    double fetch_share;    /* of the compressed pages, to bring back */
    bool may_invest, is_settled;
    bool file_is_dear; /* so compressed pages stay in memory */
};

struct auto_state {
    struct budget budget;
    struct forecast forecast;
    float price;             /* the highest rate that is worth hiding, smoothed */
    float busy_level;        /* the usual level of a page that is used in every epoch */
    unsigned border_level;   /* about the lowest that has a place in tier 0 */
    unsigned stride;         /* one region in so many has its turn in this pass */
    size_t cursor;           /* the next region to be measured */
    float checks, surprises; /* faults on pages that were well measured, lately */
    double moved_share;      /* of the heap in each epoch, smoothed */
    float sampled_share;     /* the mean of the input's, since a region's last turn */
    uint64_t sweep_epoch;    /* the last with a sweep */
    uint64_t arrived_pages;  /* in tier 0, in the last epoch */
    bool resting;            /* little has moved for a good while */
    bool tight;              /* tier 0 is about full */
    bool has_locality;       /* the pages that fit into tier 0 serve most uses, for long enough */
    bool placing;            /* pages are being placed among `ram` tiers */
};

static inline struct auto_state *auto_state(const struct policy *policy)
{
    return (struct auto_state *)policy->state;
}

/* A hidden page's time since it was hidden is booked only when it comes back. */
static inline float auto_rate(const struct region *region, unsigned page)
{
    const struct page_info *info = &region->pages[page];

    return rate_estimate(info, info->hidden ? (float)history_stamp_age(region, page) : 0);
}

/* Such pages serve most loads, so they are the ones that tell whether the pattern has shifted. */
static inline bool auto_is_known_hot(const struct auto_state *state, const struct page_info *info)
{
    return rate_uses(info) >= BORDER_USES - 0.5F &&
           rate_level(rate_estimate(info, 0)) > state->border_level + LEVELS_PER_OCTAVE;
}

/* One busy epoch may be a scan that has passed by now, unless the last spell of use was longer. */
static inline bool auto_use_will_last(const struct region *region)
{
    uint64_t earlier = region->history >> 1;

    return (region->history & 1) && earlier &&
           ((earlier & 1) || (earlier >> __builtin_ctzll(earlier) & 7) == 7);
}

/* The highest price: at the default `slowdown`, a miss must buy 20 epochs out of tier 0. */
static inline float auto_price_limit(double slowdown, double pressure)
{
    return (float)(slowdown + pressure * pressure);
}

static inline bool auto_program_is_quiet(const struct policy_input *input)
{
    return 64 * input->program_cpu_ns < input->elapsed_ns;
}

static inline bool auto_has_turn(const struct policy *policy, const struct region *region)
{
    return (region->index + policy->epoch) % auto_state(policy)->stride == 0;
}
