/* What the policies share: their common state, and the means to plan moves. */
#pragma once

#include "policy/policy.h"
#include "track/rate.h"
#include "track/watch.h"

/* Pages are ranked by heat, from 0 to 255. The two ends belong to the program's advice. */
#define HEAT_LEVELS 256
#define HEAT_MIN 1
#define HEAT_MAX 254

struct policy_ops {
    const char *name;
    size_t state_bytes;

    /* Optional. Sees each region before the epoch goes into its history. */
    void (*observe)(struct policy *policy, struct region *region);
    void (*plan)(struct policy *policy);

    /* Also called between passes and from other threads, when there is no input. */
    uint8_t (*heat)(const struct policy *policy, const struct region *region, unsigned page);

    /* Optional. Without it new pages are the hottest, so that a load pushes out all others. */
    uint8_t (*new_heat)(void);
};

extern const struct policy_ops auto_ops, static_ops, nomad_ops, multiclock_ops, lru_ops, lfu_ops,
    random_ops, amp_ops, waterfall_ops, analytical_ops, tpp_ops;

struct policy {
    const struct policy_ops *ops;
    unsigned kind;
    struct policy_memory memory;
    uint64_t seed;
    uint64_t epoch;
    size_t watch_cursor, scan_cursor;
    double spare_faults;

    /* Of the pass in progress. */
    const struct policy_input *input;
    struct policy_plan result;
    unsigned ram_tiers;
    uint64_t used_pages[MAX_TIERS]; /* once the moves planned so far are made */
    uint64_t work_ns;               /* the background time that they take */
    struct watch_budget budget;

    struct policy_move *moves;
    size_t move_capacity;

    _Alignas(uint64_t) char state[]; /* ops->state_bytes, for the policy's own use */
};

#define for_each_region(region, policy)                                                            \
    for (struct region *const *at_ = (policy)->input->regions,                                     \
                              *const *end_ = at_ + (policy)->input->region_count, *(region);       \
         at_ < end_ && ((region) = *at_); at_++)

/* The policy's heat for the page, or what advice makes of it. */
static inline uint8_t plan_heat(const struct policy *policy, const struct region *region,
                                unsigned page)
{
    uint8_t flags = region->pages[page].flags;

    if (flags & (INFO_HOT | INFO_PINNED))
        return HEAT_MAX + 1;
    return flags & INFO_COLD ? HEAT_MIN - 1 : policy->ops->heat(policy, region, page);
}

/* Heat by recency alone. */
static inline uint8_t plan_heat_of_age(uint64_t epochs)
{
    uint64_t steps = epochs < 128 ? epochs : 128 + (epochs - 128) / 32;

    return (uint8_t)(HEAT_MAX - min_u64(steps, HEAT_MAX - HEAT_MIN));
}

/* In use, not held in place, and with no move to another tier planned yet. */
static inline bool plan_can_move(const struct page_info *info)
{
    return (info->flags & (INFO_IN_USE | INFO_PINNED | INFO_BUSY)) == INFO_IN_USE &&
           (!info->planned || info->planned > MAX_TIERS);
}

static inline bool plan_tier_takes(const struct policy_tier *tier, const struct page_info *info)
{
    return !tier->compressed || tier->takes_any_page || !(info->flags & INFO_INCOMPRESSIBLE);
}

static inline bool plan_uses_slow_ram(const struct policy *policy)
{
    return policy->ram_tiers > 1 && policy->used_pages[1];
}

static inline bool plan_has_turn(const struct policy *policy, const struct region *region,
                                 unsigned stride)
{
    return (region->index + policy->epoch) % stride == 0;
}

static inline bool plan_program_is_quiet(const struct policy *policy)
{
    return 64 * policy->input->program_cpu_ns < policy->input->elapsed_ns;
}

/* What `slowdown` is a share of. The clock counts too, or an idle server could afford nothing. */
double plan_time_ns(const struct policy *policy);

/* In compressed tiers, once the moves planned so far are made. */
uint64_t plan_hidden_pages(const struct policy *policy);

/* How long a page that has faulted in this epoch had been hidden. Only for ops->observe. */
float plan_wait_epochs(const struct policy *policy, const struct region *region, unsigned page);

static inline uint64_t plan_room_pages(const struct policy *policy, unsigned tier)
{
    return excess_u64(policy->input->tiers[tier].capacity_pages, policy->used_pages[tier]);
}

/* Whether the moves planned so far leave time for more in this interval. */
bool plan_has_time(const struct policy *policy);

/* Of the region's pages, how many are in tiers from `first` up to, but without, `end`. */
unsigned plan_pages_in(const struct region *region, unsigned first, unsigned end);

/* Plans one move, unless the page cannot go there. The caller minds the tier's capacity. */
bool plan_move(struct policy *policy, struct region *region, unsigned page, unsigned tier);

/* MOVE_WATCH or MOVE_UNWATCH, unless the page has a plan already or no need of this one. */
bool plan_watch(struct region *region, unsigned page, unsigned target);

/* Grants the pass a share of the program's time for faults, less what the last pass overdrew. */
void plan_grant_faults(struct policy *policy, double share);

/* Visits regions while the budget of faults lasts, from where it last ran out. */
void plan_scan(struct policy *policy, void (*visit)(struct policy *policy, struct region *region));

/* Watches those pages of the region, and takes the faults that they promise out of the budget. */
void plan_watch_where(struct policy *policy, struct region *region,
                      bool (*wanted)(const struct page_info *info));

/* Plans samples, probes and releases for every region, as `describe` asks. */
void plan_watches(struct policy *policy,
                  void (*describe)(const struct policy *policy, const struct region *region,
                                   struct watch_request *request));

/* Turns the pages' plans into policy->result, and clears them. */
void plan_finish(struct policy *policy);
