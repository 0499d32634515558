/*
 * `auto`. A page's heat is the logarithm of its estimated rate of use. Each pass
 *   1. credits the program with its share of time, and debits what it was measured to lose;
 *   2. spends the credit on taking cold pages out of tier 0 (reclaim.c);
 *   3. exchanges pages between tiers where one is clearly hotter than another;
 *   4. checks that earlier promotions paid off, and asks for longer proof if they did not.
 */
#include "policy/auto.h"

#include <math.h>

#include "policy/balance.h"

/* Heat: 16 levels for each doubling of the rate, and this for one access in each epoch. */
#define HEAT_OCTAVE 16
#define HEAT_ONCE 176
#define HEAT_MARGIN 14

/* Not all of a fault's harm is measured: it also costs the program caches and TLB entries. */
#define AIM 0.8

/* In epochs' allowances: little credit, so that bursts are small; enough debt to even out. */
#define CREDIT_MAX 2
#define DEBT_MAX 8

#define IDLE_MAX_EPOCHS 100
#define CONFLICT_EPOCHS 8
#define VERDICT_EPOCHS 3
#define PATIENCE_MAX_EPOCHS 16
#define FORGIVE_EPOCHS 64
#define WINDOW_EPOCHS 10
#define WINDOW_MAX_EPOCHS 80
#define QUIET_EPOCHS 30

struct auto_state {
    double credit_ns;
    struct reclaim_terms terms;
    struct balance_outcome outcome; /* of the last pass */
    bool tight;                     /* tier 0 is about full */
    bool reclaims;
    unsigned patience_epochs; /* how long a group must be busy before it rises */
    uint64_t wasted_epoch;    /* when promotions last came to nothing */
    unsigned strained_epochs; /* in a row, over budget because of the cap */
    unsigned quiet_epochs;
};

static const struct auto_state *state_of(const struct policy *policy)
{
    return (const struct auto_state *)policy->state;
}

/* HEAT_OCTAVE * log2(value), nearly, for a value of at least 1. */
static unsigned log_steps(unsigned value)
{
    unsigned octave = 31 - (unsigned)__builtin_clz(value);

    return octave * HEAT_OCTAVE + ((value * HEAT_OCTAVE >> octave) - HEAT_OCTAVE);
}

static unsigned heat_of_gap(unsigned epochs)
{
    return (unsigned)excess_u64(HEAT_ONCE, log_steps(epochs));
}

static uint8_t group_heat(const struct region *region)
{
    const struct history *seen = &region->seen;
    float heat = HEAT_ONCE + HEAT_OCTAVE * log2f(fmaxf(seen->rate, 1e-3F));

    /* The mean hides the core's own rate, and evicting the core would be a costly way to find it.
     */
    if (seen->has_core)
        heat = fmaxf(heat, HEAT_ONCE + HEAT_OCTAVE);
    return (uint8_t)heat;
}

static uint8_t auto_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    const struct page_view *view = &region->pages[page];
    unsigned idle_epochs = history_idle_epochs(region, page);
    unsigned heat;

    (void)policy;
    if (idle_epochs) {
        /* Of two idle pages, the one that was used more often is likelier to be used again. */
        heat = heat_of_gap(4 * idle_epochs) + (unsigned)__builtin_popcountll(region->history) / 4;
    } else {
        heat =
            (unsigned)max_u64(region->notes.heat, heat_of_gap(history_stamp_age(region, page) + 1));
        if (region->seen.last_use < USE_MOST)
            heat += (view->recent & 1U) * HEAT_OCTAVE / 2 + history_is_quick(view) * HEAT_OCTAVE;
    }

    /* Leaving costs a shadowed page no copy. */
    heat = (unsigned)excess_u64(heat, view->flags & VIEW_SHADOWED ? 2 : 0);
    return (uint8_t)min_u64(max_u64(heat, HEAT_MIN), HEAT_MAX);
}

static void keep_budget(struct policy *policy, struct auto_state *state)
{
    const struct policy_input *input = policy->input;

    /* Time on the clock counts too, or a server that is mostly idle could afford nothing. */
    double time_ns = (double)max_u64(input->program_cpu_ns, input->elapsed_ns);
    double share = input->slowdown + input->pressure * input->pressure / 2;
    double allowance_ns = AIM * share * time_ns;
    double spent_ns = (double)input->lost_ns;
    double idle_epochs = fmin(0.5 / fmax(input->slowdown, 1e-6), IDLE_MAX_EPOCHS);

    /* A busy program competes with the work of taking faulted pages out again. */
    if (2 * input->program_cpu_ns > input->elapsed_ns)
        spent_ns += fmin((double)input->background_ns, spent_ns) / 8;
    state->credit_ns =
        fmin(fmax(state->credit_ns + allowance_ns - spent_ns, -DEBT_MAX * allowance_ns),
             CREDIT_MAX * allowance_ns);
    policy->budget.faults = state->credit_ns / fmax(input->tiers[0].fault_ns, 1);

    state->terms.idle_epochs = (unsigned)fmax(round(idle_epochs * (1 - input->pressure)), 1);
    state->terms.overspent = spent_ns > share * time_ns;
    state->terms.fetch = spent_ns > 1.5 * share * time_ns && input->pressure == 0;

    if (state->tight && (double)input->lost_ns > input->slowdown * time_ns &&
        (input->forced_pages || state->outcome.evicted_pages))
        state->strained_epochs++;
    else
        state->strained_epochs = 0;
    policy->result.budget_conflict = state->strained_epochs >= CONFLICT_EPOCHS;
}

/* Room for what came into tier 0 by itself in the last epoch, so that the program need not wait. */
static void measure_room(struct policy *policy, struct auto_state *state)
{
    uint64_t arrivals = 0;

    for_each_region (region, policy) {
        region->notes.heat = group_heat(region);
        arrivals += pageset_count(&region->fresh);
        if (plan_pages_in(region, policy->ram_tiers, policy->input->tier_count))
            arrivals += region->seen.faulted_pages;
    }
    state->terms.headroom_pages = min_u64(max_u64(arrivals, balance_share_pages(policy, 256)),
                                          balance_share_pages(policy, 16));
    state->tight = plan_room_pages(policy, 0) <= balance_share_pages(policy, 12);
}

/* Thrashing is promotion that is not followed by use. Patience stops it, and wears off again. */
static void judge_promotions(struct policy *policy, struct auto_state *state)
{
    uint64_t useful_pages = 0;
    uint64_t wasted_pages = 0;

    for_each_region (region, policy) {
        struct policy_notes *notes = &region->notes;

        if (!notes->pages || region->seen.epoch - notes->promoted_epoch < VERDICT_EPOCHS)
            continue;
        if (region->seen.busy_epochs > VERDICT_EPOCHS && region->tier_pages[0] >= notes->pages / 2)
            useful_pages += notes->pages;
        else
            wasted_pages += notes->pages;
        notes->pages = 0;
    }
    if (wasted_pages > useful_pages + CHUNK_PAGES / 8) {
        state->patience_epochs =
            (unsigned)min_u64(2 * state->patience_epochs + 2, PATIENCE_MAX_EPOCHS);
        state->wasted_epoch = policy->epoch;
    } else if ((policy->epoch - state->wasted_epoch) % FORGIVE_EPOCHS == 0) {
        state->patience_epochs /= 2;
    }
}

static bool region_rises(const struct policy *policy, const struct region *region)
{
    const struct history *seen = &region->seen;
    unsigned proof_epochs = seen->last_use >= USE_MOST ? 1 : 4;

    return !seen->has_core && !seen->idle_epochs &&
           seen->busy_epochs >= max_u64(proof_epochs, state_of(policy)->patience_epochs);
}

/* A page that has only just joined its group has no part in the group's record. */
static bool page_rises(const struct policy *policy, const struct region *region, unsigned page)
{
    (void)policy;
    return !region->pages[page].hidden && history_stamp_age(region, page) > 0;
}

static void note_move(struct policy *policy, struct region *region, unsigned page, bool up)
{
    (void)policy;
    if (!up || region->pages[page].planned != 1 || (region->pages[page].flags & VIEW_HOT))
        return;
    if (!region->notes.pages)
        region->notes.promoted_epoch = region->seen.epoch;
    region->notes.pages += region->notes.pages < CHUNK_PAGES;
}

static void exchange(struct policy *policy, struct auto_state *state)
{
    struct balance_rules rules = {
        .region_rises = region_rises,
        .page_rises = page_rises,
        .moved = note_move,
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
    request->mixed = region->seen.has_core && region->seen.window.pages &&
                     !region->seen.window.spoiled && (in_slow_ram || room_is_wanted);
    request->whole_regions = !request->needs_pages && !state->reclaims;
    if (!request->needs_pages)
        request->sample_epochs = state->terms.idle_epochs;
    request->hold_epochs += state->terms.idle_epochs;
}

/*
 * Clearing accessed bits costs the program a little for each page that it then uses, and ends the
 * window. So they are cleared only when the window has no more to tell.
 */
static bool window_goes_on(const struct auto_state *state, struct region *region)
{
    const struct history *seen = &region->seen;
    const struct window *window = &seen->window;
    struct policy_notes *notes = &region->notes;
    unsigned least_epochs = (unsigned)max_u64(WINDOW_EPOCHS, state->terms.idle_epochs);

    if (window->spoiled || (window->later_pages > window->pages))
        return false;
    if (seen->use == USE_UNKNOWN)
        return true;
    if (seen->use >= USE_MOST) {
        notes->window_epochs = 0;
        return window->epochs < min_u64(seen->full_epochs / 4, WINDOW_EPOCHS);
    }
    if (window->epochs < max_u64(least_epochs, notes->window_epochs))
        return true;

    /* A mixed group that did not repay hiding may do so over a longer time. */
    if (seen->use == USE_SOME && !state->tight)
        notes->window_epochs = (uint16_t)min_u64((uint64_t)2 * window->epochs,
                                                 max_u64(WINDOW_MAX_EPOCHS, notes->wary_epochs));
    else
        notes->window_epochs = 0;
    return false;
}

/* Reading the bits is most of the cost of an idle pass. */
static unsigned reading_gap_epochs(const struct policy *policy, const struct auto_state *state)
{
    bool uses_slow_ram = policy->ram_tiers > 1 && policy->used_pages[1];

    if (state->tight || uses_slow_ram || state->terms.idle_epochs < WINDOW_EPOCHS)
        return 1;
    return state->quiet_epochs > QUIET_EPOCHS ? 5 : 2;
}

static const char *choice(const struct policy *policy, const struct auto_state *state)
{
    if (policy->result.budget_conflict || state->patience_epochs > VERDICT_EPOCHS ||
        (!policy->work_ns && state->outcome.left_out_pages > balance_share_pages(policy, 8)))
        return "thrashing";
    if (state->credit_ns < 0)
        return "holding";
    return policy->work_ns ? "moving" : "steady";
}

static void auto_plan(struct policy *policy)
{
    struct auto_state *state = (struct auto_state *)policy->state;
    const struct policy_input *input = policy->input;
    bool quiet;

    measure_room(policy, state);
    keep_budget(policy, state);
    judge_promotions(policy, state);

    /* No slowdown at all leaves only what the cap and the cgroup force. */
    state->reclaims = reclaim_is_possible(policy) && (input->slowdown > 0 || input->pressure > 0);
    if (state->reclaims)
        reclaim(policy, &state->terms);
    exchange(policy, state);
    plan_watches(policy, describe);
    for_each_region (region, policy)
        region->keep_referenced = window_goes_on(state, region);

    quiet = !policy->work_ns && 16 * input->program_cpu_ns < input->elapsed_ns;
    state->quiet_epochs = quiet ? state->quiet_epochs + 1 : 0;
    policy->result.wants_referenced = policy->epoch % reading_gap_epochs(policy, state) == 0;
    policy->result.choice = choice(policy, state);
}

const struct policy_ops auto_ops = {
    .name = "auto",
    .state_bytes = sizeof(struct auto_state),
    .plan = auto_plan,
    .heat = auto_heat,
};
