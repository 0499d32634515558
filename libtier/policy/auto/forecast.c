#include <math.h>

#include "policy/auto/model.h"

/* A direct read from an SSD, for a process that has no file tier to measure. */
#define FILE_READ_NS 100000

void forecast_count(struct forecast_sample *sample, const struct policy *policy,
                    const struct region *region, unsigned page, float rate)
{
    const struct page_info *info = &region->pages[page];
    const struct policy_tier *last = &policy->input->tiers[policy->input->tier_count - 1];
    uint8_t level = rate_level(rate);

    if (info->tier >= policy->ram_tiers) {
        sample->stored[level]++;
        sample->stored_rate += rate;
    } else if (!plan_tier_takes(last, info)) {
        sample->incompressible[level]++;
    } else if (plan_can_move(info) && !(info->flags & INFO_HOT)) {
        sample->resident[level]++;
    }
    sample->unjudged_pages += !info->tier && !info->uses &&
                              region->notes.adaptive.used_share < 0.5F &&
                              rate_exposure(info) < 2 * VISIT_STRIDE;
}

static void smooth(float *mean, uint32_t count, unsigned stride)
{
    *mean += (float)count - *mean / (float)stride;
}

static enum saving_limit find_limit(const struct forecast *forecast, const struct policy *policy)
{
    const struct auto_state *state = auto_state(policy);
    double sweep_ns = forecast->sweep_rate * forecast->miss_ns;

    if (2 * sweep_ns > state->price_ns * (1 - 1 / forecast->ratio) &&
        (state->price_share == 1 ||
         sweep_ns * (double)plan_hidden_pages(policy) > state->calm_ns / 2))
        return 2 * state->sweeps.children_ns > state->sweeps.total_ns ? LIMIT_SNAPSHOTS
                                                                      : LIMIT_SWEEPS;
    if (state->least_run_pages > 1)
        return LIMIT_MAPPINGS;
    if ((double)policy->work_ns > state->budget_ns)
        return LIMIT_MOVING;
    if (state->price_share < 1 || state->load >= 1 || policy->result.has_moves_left)
        return LIMIT_BUDGET;
    return 2 * forecast->unjudged_pages > (float)policy->used_pages[0] ? LIMIT_LEARNING
                                                                       : LIMIT_IN_USE;
}

void forecast_update(struct forecast *forecast, const struct forecast_sample *sample,
                     const struct policy *policy)
{
    const struct auto_state *state = auto_state(policy);
    const struct policy_tier *tier = price_usual_tier(policy);

    for (unsigned level = 0; level < HEAT_LEVELS; level++) {
        smooth(&forecast->stored[level], sample->stored[level], state->stride);
        smooth(&forecast->resident[level], sample->resident[level], state->stride);
        smooth(&forecast->incompressible[level], sample->incompressible[level], state->stride);
    }
    smooth(&forecast->unjudged_pages, sample->unjudged_pages, state->stride);
    forecast->time_ns = plan_time_ns(policy);
    forecast->miss_ns = fmax(tier->fault_ns, 1);
    forecast->fixed_ns += (fmax(state->calm_ns - state->expected_misses * forecast->miss_ns, 0) -
                           forecast->fixed_ns) /
                          LEAST_VISITS;
    forecast->ratio = fmax(tier->ratio, 1);
    forecast->sweep_rate = state->sweep_rate * state->hidden_weight;
    forecast->limit = find_limit(forecast, policy);
}

/* Hides the pages from the coldest up, until the budget is spent or the price is at its ceiling. */
double forecast_saved_pages(const struct forecast *forecast, double slowdown, bool with_file)
{
    double left_ns = AIM * slowdown * forecast->time_ns - forecast->fixed_ns;
    double ceiling_ns = CEILING_NS * slowdown, saved_pages = 0;

    for (unsigned level = 0; level < HEAT_LEVELS && left_ns > 0; level++) {
        double rate = rate_of_level(level) + forecast->sweep_rate;
        double pages = forecast->stored[level] + forecast->resident[level];
        /* The price will be below its ceiling, so the rest of a page must repay the file amply. */
        bool to_file =
            with_file && VISIT_STRIDE * rate * FILE_READ_NS * forecast->ratio < ceiling_ns;
        double others = with_file ? forecast->incompressible[level] : 0;
        double saving = pages * (to_file ? 1 : 1 - 1 / forecast->ratio) + others;
        double level_ns = rate * ((pages + others) * forecast->miss_ns +
                                  ((to_file ? pages : 0) + others) * FILE_READ_NS);

        if (level_ns > saving * ceiling_ns)
            break;
        saved_pages += level_ns > left_ns ? saving * left_ns / level_ns : saving;
        left_ns -= level_ns;
    }
    return saved_pages;
}
