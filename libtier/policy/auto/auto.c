/*
 * `auto`. Each pass
 *   1. credits the program with its share of time, and debits what it was measured to lose;
 *   2. spends the credit on taking cold pages out of tier 0 (reclaim.c);
 *   3. exchanges pages between tiers where one is clearly hotter, and likely to stay so (bursts.c);
 *   4. watches pages where accessed bits cannot tell the hot from the cold;
 *   5. decides whose accessed bits are cleared, and when to read them next (auto_bits.c).
 */
#include "policy/auto/auto.h"

#include <math.h>

#include "policy/auto/bits.h"
#include "policy/auto/bursts.h"
#include "policy/balance.h"

/* A page displaces another that is used a little over half as often. */
#define HEAT_MARGIN (HEAT_OCTAVE * 7 / 8)

/*
 * Not all of a fault's harm is measured: it also costs the program caches and TLB entries. Redis
 * and Memcached lose one and a half to two times what is measured.
 */
#define AIM 0.6

/* In epochs' allowances: little credit, so that bursts are small; enough debt to even out. */
#define CREDIT_MAX 2
#define DEBT_MAX 8

/* Unspent allowance that is kept for finding hot pages in slow `ram`, and the most used at once. */
#define RESERVE_MAX 48
#define RESERVE_DRAW_MAX 8

/* Below this share, background work is taken to have a core of its own. */
#define LEAST_CONTENTION 0.05

/* An epoch that loses more than this is part of a rush on compressed memory. */
#define RUSH_ALLOWANCES 8

#define IDLE_MAX_EPOCHS 100
#define CONFLICT_EPOCHS 8

#define STIRRED_EPOCHS 10

struct auto_state {
    double credit_ns;
    double allowance_ns; /* for the last epoch */
    double drawn_ns;     /* from the reserve */
    struct reclaim_terms terms;
    struct balance_outcome outcome; /* of the last pass */
    bool tight;                     /* tier 0 is about full */
    bool reclaims;
    unsigned patience_epochs[2]; /* how long a group must be busy before it rises */
    struct bursts bursts[2];     /* both by is_regular() */
    uint64_t waiting_pages;      /* busy outside tier 0, but not for long enough */
    unsigned stirred_epochs;     /* counts down from when use last began somewhere outside tier 0 */
    uint64_t arrived_pages;      /* in tier 0, in the last epoch */
    unsigned overspent_epochs;   /* in a row; those of a rush count twice */
    unsigned strained_epochs;    /* in a row, over budget because of the cap */
    struct bits_state bits;
};

static const struct auto_state *state_of(const struct policy *policy)
{
    return (const struct auto_state *)policy->state;
}

static void keep_budget(struct policy *policy, struct auto_state *state)
{
    const struct policy_input *input = policy->input;

    /* Time on the clock counts too, or a server that is mostly idle could afford nothing. */
    double time_ns = (double)max_u64(input->program_cpu_ns, input->elapsed_ns);
    double share = input->slowdown + input->pressure * input->pressure / 2;
    double allowance_ns = AIM * share * time_ns;
    double spent_ns = (double)excess_u64(input->lost_ns, input->bits_ns);
    double contention = plan_program_is_busy(policy) ? input->contention : 0;
    double competing_ns = contention * (double)input->background_ns;
    double idle_epochs = fmin(0.5 / fmax(input->slowdown, 1e-6), IDLE_MAX_EPOCHS);

    /* A busy program competes with the work of taking faulted pages out again. */
    if (plan_program_is_busy(policy))
        spent_ns += fmin((double)input->background_ns, spent_ns) / 8;
    /* An epoch that was cut short must not shrink the limits, and so wipe out credit or debt. */
    state->allowance_ns = fmax(allowance_ns, AIM * share * (double)input->interval_ns);
    spent_ns += bits_pay(policy, &state->bits, allowance_ns, state->credit_ns < 0 && !state->tight);
    state->credit_ns = fmin(fmax(state->credit_ns + allowance_ns - spent_ns - competing_ns,
                                 -DEBT_MAX * state->allowance_ns),
                            CREDIT_MAX * state->allowance_ns);
    state->drawn_ns = fmin(fmax(state->drawn_ns + spent_ns - allowance_ns, 0),
                           (RESERVE_MAX + DEBT_MAX) * state->allowance_ns);
    policy->budget.faults = state->credit_ns / fmax(input->tiers[0].fault_ns, 1);

    state->terms.work_ns = contention > LEAST_CONTENTION && input->pressure == 0
                               ? state->credit_ns / contention
                               : INFINITY;
    state->terms.idle_epochs = (unsigned)fmax(round(idle_epochs * (1 - input->pressure)), 1);
    state->terms.overspent = spent_ns > share * time_ns;
    state->overspent_epochs =
        state->terms.overspent
            ? state->overspent_epochs + 1 + (spent_ns > RUSH_ALLOWANCES * allowance_ns)
            : 0;
    state->terms.fetch_faults = 0;
    if (state->terms.overspent && input->pressure == 0)
        state->terms.fetch_faults = (double)input->faults * (1 - allowance_ns / spent_ns);

    /* The longer the budget is broken, the cooler the regions that have to come back. */
    state->terms.fetch_share =
        1.0F / (float)(state->terms.idle_epochs << min_u64(state->overspent_epochs / 4, 6));

    if (state->tight && (double)input->lost_ns > input->slowdown * time_ns &&
        (input->forced_pages || state->outcome.evicted_pages))
        state->strained_epochs++;
    else
        state->strained_epochs = 0;
    policy->result.budget_conflict = state->strained_epochs >= CONFLICT_EPOCHS;
}

/* A hot page left in slow `ram` costs time that nothing measures, so finding it should not wait. */
static void draw_on_reserve(struct policy *policy, const struct auto_state *state)
{
    double reserve_ns = fmin(RESERVE_MAX * state->allowance_ns - state->drawn_ns,
                             RESERVE_DRAW_MAX * state->allowance_ns);

    if (plan_uses_slow_ram(policy))
        policy->budget.faults =
            fmax(policy->budget.faults, reserve_ns / fmax(policy->input->tiers[0].fault_ns, 1));
}

/* Room for what keeps coming into tier 0 by itself, so that the program need not wait for it. */
static void measure_room(struct policy *policy, struct auto_state *state)
{
    uint64_t arrivals = 0;

    for_each_region (region, policy) {
        auto_rate_group(region);
        arrivals += pageset_count(&region->fresh);
        if (plan_pages_in(region, policy->ram_tiers, policy->input->tier_count))
            arrivals += region->seen.faulted_pages;
    }
    state->terms.headroom_pages =
        min_u64(max_u64(min_u64(arrivals, state->arrived_pages), balance_share_pages(policy, 256)),
                balance_share_pages(policy, 16));
    state->arrived_pages = arrivals;
    state->tight = plan_room_pages(policy, 0) <= balance_share_pages(policy, 12);
}

/* Whether the region was in use more often than not, before it became busy so many epochs ago. */
static bool is_regular(const struct region *region, unsigned busy_epochs)
{
    return auto_frequency(region, busy_epochs) > 0.5F;
}

static void follow_bursts(struct policy *policy, struct auto_state *state)
{
    state->stirred_epochs -= state->stirred_epochs != 0;
    state->waiting_pages = 0;
    for_each_region (region, policy) {
        const struct history *seen = &region->seen;

        bursts_note(&state->bursts[is_regular(region, region->notes.adaptive.busy_epochs + 1U)],
                    region->notes.adaptive.busy_epochs, seen->busy_epochs, region->mapped_pages);
        region->notes.adaptive.busy_epochs = seen->busy_epochs;
        if (seen->busy_epochs &&
            seen->busy_epochs < state->patience_epochs[is_regular(region, seen->busy_epochs)])
            state->waiting_pages += region->in_use_pages - region->tier_pages[0];
        if (region->tier_pages[0] < region->in_use_pages &&
            (seen->busy_epochs == 1 || seen->faulted_pages > CHUNK_PAGES / 32))
            state->stirred_epochs = STIRRED_EPOCHS;
    }
    for (size_t kind = 0; kind < ARRAY_SIZE(state->bursts); kind++)
        state->patience_epochs[kind] = bursts_patience_epochs(&state->bursts[kind]);
}

static bool region_rises(const struct policy *policy, const struct region *region)
{
    const struct history *seen = &region->seen;
    bool is_even =
        seen->last_use >= USE_MOST || (seen->window.epochs >= CORE_EPOCHS && !seen->has_core);

    return is_even && !seen->idle_epochs &&
           seen->busy_epochs >=
               state_of(policy)->patience_epochs[is_regular(region, seen->busy_epochs)];
}

/* A page that has only just joined its group has no part in the group's record. */
static bool page_rises(const struct policy *policy, const struct region *region, unsigned page)
{
    (void)policy;
    return !region->pages[page].hidden && history_stamp_age(region, page) > 0;
}

static void exchange(struct policy *policy, struct auto_state *state)
{
    struct balance_rules rules = {
        .region_rises = region_rises,
        .page_rises = page_rises,

        .margin = HEAT_MARGIN,
        .headroom_pages = state->terms.headroom_pages,
        .shed_tier = reclaim_cheapest_tier(policy),
    };

    /* Close to the cgroup's limit, being slow is better than being killed. */
    if (policy->input->pressure > 0.5 && rules.shed_tier >= policy->ram_tiers)
        rules.shed_pages =
            (uint64_t)((double)policy->used_pages[0] * (policy->input->pressure - 0.5) / 3);
    state->outcome = balance(policy, &rules);
}

static void describe(const struct policy *policy, const struct region *region,
                     struct watch_request *request)
{
    const struct auto_state *state = state_of(policy);
    bool in_slow_ram = plan_pages_in(region, 1, policy->ram_tiers) != 0;
    bool room_is_wanted = state->outcome.left_out_pages || state->outcome.evicted_pages;

    request->needs_pages = in_slow_ram || state->tight;
    request->mixed = (region->seen.has_core || watch_use_is_explained(region)) &&
                     region->seen.window.pages && !region->seen.window.spoiled &&
                     (in_slow_ram || room_is_wanted);
    request->hurry = state->tight && state->stirred_epochs == STIRRED_EPOCHS;
    request->whole_regions = !request->needs_pages && !state->reclaims;
    if (!request->needs_pages)
        request->sample_epochs = state->terms.idle_epochs;
    request->hold_epochs += state->terms.idle_epochs;
}

static const char *choice(const struct policy *policy, const struct auto_state *state)
{
    if (policy->result.budget_conflict ||
        (!policy->work_ns &&
         state->outcome.left_out_pages + state->waiting_pages > balance_share_pages(policy, 4)))
        return "thrashing";
    if (state->credit_ns < 0)
        return "holding";
    return policy->work_ns ? "moving" : "steady";
}

static void auto_plan(struct policy *policy)
{
    struct auto_state *state = (struct auto_state *)policy->state;
    const struct policy_input *input = policy->input;

    measure_room(policy, state);
    keep_budget(policy, state);
    follow_bursts(policy, state);

    /* No slowdown at all leaves only what the cap and the cgroup force. */
    state->reclaims = reclaim_is_possible(policy) && (input->slowdown > 0 || input->pressure > 0);
    if (state->reclaims)
        reclaim(policy, &state->terms);
    exchange(policy, state);
    draw_on_reserve(policy, state);
    plan_watches(policy, describe);
    bits_plan(policy, &state->bits,
              &(struct bits_terms){
                  .allowance_ns = state->allowance_ns,
                  .idle_epochs = state->terms.idle_epochs,
                  .tight = state->tight,
                  .stirred = state->stirred_epochs,
              });
    policy->result.choice = choice(policy, state);
}

const struct policy_ops auto_ops = {
    .name = "auto",
    .state_bytes = sizeof(struct auto_state),
    .plan = auto_plan,
    .heat = auto_heat,
};
