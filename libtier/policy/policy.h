/*
 * Placement policies: history and budgets in, a list of moves out. Pure: no system call, clock or
 * lock, and memory only from the caller. The same code runs live, in tests and in replay.
 *
 * Between passes the runtime acts alone in two ways. A fault on a compressed page brings it to
 * tier 0, to stay or to pass, and so may a hint fault if the plan says so. And a tier that outgrows
 * its capacity spills into the next one that has room: shadows go first, then the pages that
 * policy_coldness() ranks highest.
 */
#pragma once

#include "track/history.h"

#define CAPACITY_UNLIMITED UINT64_MAX

struct policy_tier {
    bool compressed;
    bool takes_any_page;     /* incompressible ones too */
    uint64_t capacity_pages; /* how many of this domain's pages it can hold in all */
    uint64_t used_pages;
    double ratio;       /* page bytes over bytes held: 1 for `ram` */
    double price;       /* of one byte on its node; a node with CPUs costs 1 */
    uint32_t fault_ns;  /* the program's loss for a fault on a compressed or watched page here */
    uint32_t access_ns; /* what a cache miss in this `ram` tier takes beyond one in tier 0 */
    uint32_t move_ns;   /* background time to bring one page here */
};

struct policy_input {
    struct region *const *regions; /* in address order */
    size_t region_count;
    struct policy_tier tiers[MAX_TIERS]; /* the `ram` tiers, then the compressed ones */
    unsigned tier_count;
    size_t page_bytes;

    double slowdown; /* the settings, as shares from 0 to 1 */
    double alpha;
    uint64_t interval_ns;

    /* 0 up to three quarters of the cgroup's memory limit, rising to 1 at the limit. */
    double pressure;

    /*
     * How many more boundaries between faulting and mapped pages the engine can afford: each costs
     * the mprotect engine a VMA. Moves and watches past this are refused.
     */
    uint64_t spare_boundaries;
    bool stored_runs_split; /* otherwise only watches make boundaries */

    float contention; /* the share of background work that takes a core from other threads */

    /* Measured since the last pass. */
    uint64_t elapsed_ns;
    uint64_t program_cpu_ns; /* on all its threads */
    uint64_t lost_ns;        /* by those threads, to faults and tracking */
    uint64_t bits_ns;    /* the part of that which went on accessed bits; known at each reading */
    uint64_t serving_ns; /* our threads' CPU time: on faults, beyond what the program waited, ... */
    uint64_t reading_ns; /* ... on reading and clearing accessed bits, ... */
    uint64_t overhead_ns;    /* ... and on all else but the last plan's moves */
    uint64_t children_ns;    /* lost by forked children to the pages that they inherited */
    uint64_t returned_pages; /* came back from compressed tiers, and are to stay */
    bool is_sweep;           /* so pages that only passed through a window are not touched */
    float sampled_share;     /* of the addresses that the program handed to libc, those seen */
    uint64_t forced_pages;   /* spilled by the runtime to keep a capacity */
};

/* Targets beside the tier numbers. */
enum {
    MOVE_WATCH = MAX_TIERS,
    MOVE_UNWATCH
};

/* A move ends any watch on its pages. */
struct policy_move {
    uint32_t region; /* index into policy_input.regions */
    uint32_t target;
    struct pageset pages;
};

struct forecast;

/*
 * The runtime carries the moves out in order, as far as it gets within about one interval. It skips
 * pages that faulted after the pass began, when their move leads down. It refuses a move into a
 * full tier, so demotions come before the promotions that they make room for.
 */
struct policy_plan {
    const struct policy_move *moves; /* valid until the next call on the policy */
    size_t move_count;
    const char *choice;    /* a static word for what the policy is doing, such as AMP's "lfu" */
    bool budget_conflict;  /* keeping a capacity costs more than `slowdown` allows */
    bool wants_referenced; /* read the accessed bits for the next pass, or they are unknown */
    bool wants_samples;
    bool promotes_in_fault; /* a watched page in slow `ram` that is named as earned rises at once */
    bool has_moves_left;    /* for which this pass had no time or budget */

    /*
     * More misses than this in one epoch may be a sweep. With 0, every page that misses stays in
     * tier 0. Otherwise only those do that a region names as earned, or that miss again at once.
     */
    uint64_t usual_misses;

    const struct forecast *forecast; /* see policy/auto/forecast.h; NULL from other policies */
};

/* Blocks come zero-filled, or NULL. Without memory a pass plans less, or nothing. */
struct policy_memory {
    void *(*alloc)(size_t bytes);
    void (*free)(void *block, size_t bytes);
};

struct policy;

/* The table of policies; `auto` is number 0. NULL past the end. */
const char *policy_name(unsigned kind);

/* The regions may carry history from an earlier policy. */
struct policy *policy_create(unsigned kind, const struct policy_memory *memory, uint64_t seed);
void policy_destroy(struct policy *policy);

/* One epoch: folds the observations into the history, then plans moves and watches. */
void policy_pass(struct policy *policy, const struct policy_input *input, struct policy_plan *plan);

/* How readily a page leaves its tier when room is needed between passes: 0 is last, 255 first. */
uint8_t policy_coldness(const struct policy *policy, const struct region *region, unsigned page);

/* The same for a page that was first used since the last pass, and has not faulted since. */
uint8_t policy_new_coldness(const struct policy *policy);
