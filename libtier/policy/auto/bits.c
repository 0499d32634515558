#include "policy/auto/bits.h"

#include <math.h>

/* Of the allowance. */
#define READING_SHARE 0.2
#define CLEARING_SHARE 0.2
#define HOLDING_CLEARING_SHARE 0.05

/* The most debt, in allowances. Use that has moved into slow `ram` should not wait for it. */
#define DEBT_MAX 2
#define PLACING_DEBT_MAX 256

#define DARING_MAX 6
#define URGENCY_LEVELS 64

#define WINDOW_EPOCHS 10
#define WINDOW_MAX_EPOCHS 80
#define QUIET_EPOCHS 30

static bool program_is_idle(const struct policy *policy)
{
    return 16 * policy->input->program_cpu_ns < policy->input->elapsed_ns;
}

double bits_pay(const struct policy *policy, struct bits_state *state, double allowance_ns,
                bool holding)
{
    unsigned most = plan_uses_slow_ram(policy) ? PLACING_DEBT_MAX : DEBT_MAX;
    double paid_ns;

    /* A change of phase can set every bit at once. Repaying all that would blind `auto` for
     * minutes. */
    state->debt_ns = fmin(state->debt_ns + (double)policy->input->bits_ns, 2 * most * allowance_ns);
    paid_ns =
        fmin(state->debt_ns, (holding ? HOLDING_CLEARING_SHARE : CLEARING_SHARE) * allowance_ns);
    state->debt_ns -= paid_ns;
    return paid_ns;
}

/* Clearing the bits ends the window, so it waits until the window has no more to tell. */
static bool window_goes_on(const struct policy *policy, const struct bits_terms *terms,
                           struct region *region)
{
    const struct history *seen = &region->seen;
    const struct window *window = &seen->window;
    struct auto_notes *notes = &region->notes.adaptive;
    unsigned least_epochs = (unsigned)max_u64(WINDOW_EPOCHS, terms->idle_epochs);
    bool placing = terms->tight && policy->ram_tiers > 1;

    if (window->spoiled || window->later_pages > window->pages / (placing ? 4 : 1))
        return false;
    if (seen->use == USE_UNKNOWN)
        return true;
    if (seen->use >= USE_MOST) {
        notes->window_epochs = 0;
        return !(placing && terms->stirred) &&
               window->epochs < min_u64(seen->full_epochs / 4, WINDOW_EPOCHS);
    }
    if (window->epochs < max_u64(least_epochs, notes->window_epochs))
        return true;

    /* A mixed group that did not repay hiding may do so over a longer time. */
    if (seen->use == USE_SOME && !terms->tight)
        notes->window_epochs = (uint16_t)min_u64((uint64_t)2 * window->epochs,
                                                 max_u64(WINDOW_MAX_EPOCHS, notes->wary_epochs));
    else
        notes->window_epochs = 0;
    return false;
}

/* Reading the bits is most of the cost of a pass, so it is rare when there is little to gain. */
static unsigned reading_gap_epochs(const struct policy *policy, const struct bits_state *state,
                                   const struct bits_terms *terms)
{
    const struct policy_input *input = policy->input;
    uint64_t pages = 0;
    double gap_epochs;

    for (unsigned tier = 0; tier < input->tier_count; tier++)
        pages += policy->used_pages[tier];
    if (!terms->tight && !plan_uses_slow_ram(policy) && policy->used_pages[0] < pages / 64)
        return 16;
    if (terms->tight || plan_uses_slow_ram(policy))
        return 1;
    gap_epochs = terms->idle_epochs < WINDOW_EPOCHS   ? 1
                 : state->quiet_epochs > QUIET_EPOCHS ? 5
                                                      : 2;

    /* A busy program competes with the reading for its cores. */
    if (plan_program_is_busy(policy))
        gap_epochs = fmax(gap_epochs,
                          (double)input->reading_ns / fmax(terms->allowance_ns * READING_SHARE, 1));
    return (unsigned)fmin(gap_epochs, WINDOW_MAX_EPOCHS);
}

/* How many set bits may be cleared now. */
static double affordable_pages(const struct policy *policy, struct bits_state *state,
                               const struct bits_terms *terms)
{
    const struct policy_input *input = policy->input;
    bool placing = plan_uses_slow_ram(policy) && terms->stirred;
    double spare_ns =
        (placing ? PLACING_DEBT_MAX : DEBT_MAX) * terms->allowance_ns - state->debt_ns;

    /* While a large debt is paid off, idle pages must still be found. */
    if (plan_uses_slow_ram(policy))
        spare_ns = fmax(spare_ns, CLEARING_SHARE / 2 * terms->allowance_ns);

    /* Bits that are not set again cost nothing. While that is how it goes, twice as many follow. */
    if (state->deferred && 4 * input->bits_ns < state->cleared_pages * input->bit_ns)
        state->daring = (unsigned)min_u64(state->daring + 1, DARING_MAX);
    else
        state->daring = 0;
    if (program_is_idle(policy) && !input->bits_ns)
        return INFINITY;
    return spare_ns * (1 << state->daring) / fmax(input->bit_ns, 1);
}

static unsigned bits_set(const struct region *region)
{
    return region->huge ? 1 : region->referenced_pages;
}

/* Old and cheap windows end first, and those that say nothing, or that may find idle pages. */
static unsigned urgency(const struct region *region)
{
    const struct history *seen = &region->seen;
    unsigned weight = seen->window.spoiled ? 4 : seen->use == USE_SOME ? 2 : 1;
    float worth =
        (float)(weight * (seen->window.epochs + 1U) * CHUNK_PAGES) / (float)bits_set(region);

    return (unsigned)fminf(4 * log2f(fmaxf(worth, 1)), URGENCY_LEVELS - 1);
}

static bool is_due(const struct region *region)
{
    return !region->keep_referenced && region->referenced_pages != REFERENCED_UNKNOWN &&
           region->referenced_pages;
}

static void ration(struct policy *policy, struct bits_state *state, double pages)
{
    double level_pages[URGENCY_LEVELS] = {0};
    unsigned lowest = URGENCY_LEVELS - 1;

    for_each_region (region, policy)
        if (is_due(region))
            level_pages[urgency(region)] += bits_set(region);
    for (; lowest > 0 && pages > level_pages[lowest]; lowest--)
        pages -= level_pages[lowest];

    /* The lowest level gets what the others leave. */
    state->cleared_pages = 0;
    state->deferred = false;
    for_each_region (region, policy) {
        if (!is_due(region))
            continue;
        if (urgency(region) < lowest || (urgency(region) == lowest && pages <= 0)) {
            region->keep_referenced = state->deferred = true;
            continue;
        }
        pages -= urgency(region) == lowest ? bits_set(region) : 0;
        state->cleared_pages += bits_set(region);
    }
}

void bits_plan(struct policy *policy, struct bits_state *state, const struct bits_terms *terms)
{
    bool quiet = policy->work_ns < policy->input->interval_ns / 256 && program_is_idle(policy);
    bool was_read = false;

    for_each_region (region, policy) {
        region->keep_referenced = window_goes_on(policy, terms, region);
        was_read |= region->referenced_pages != REFERENCED_UNKNOWN;
    }
    if (was_read)
        ration(policy, state, affordable_pages(policy, state, terms));

    state->quiet_epochs = quiet ? state->quiet_epochs + 1 : 0;
    policy->result.wants_referenced =
        ++state->unread_epochs >= reading_gap_epochs(policy, state, terms);
    if (policy->result.wants_referenced)
        state->unread_epochs = 0;
}
