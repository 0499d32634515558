#include "policy/auto/forecast.h"

#include <math.h>

#include "policy/auto/budget.h"

/* A direct read from an SSD, for a process that has no file tier to measure. */
#define FILE_READ_NS 100000

static float smooth(float mean, uint32_t count, unsigned stride)
{
    return mean + ((float)count * (float)stride - mean) / (float)stride;
}

void forecast_update(struct forecast *forecast, const struct forecast_sample *sample,
                     unsigned stride)
{
    for (unsigned level = 0; level < HEAT_LEVELS; level++) {
        forecast->stored[level] = smooth(forecast->stored[level], sample->stored[level], stride);
        forecast->resident[level] =
            smooth(forecast->resident[level], sample->resident[level], stride);
        forecast->incompressible[level] =
            smooth(forecast->incompressible[level], sample->incompressible[level], stride);
    }
    forecast->unjudged_pages = smooth(forecast->unjudged_pages, sample->unjudged_pages, stride);
}

void forecast_describe(struct forecast *forecast, const struct policy *policy)
{
    const struct policy_input *input = policy->input;
    const struct budget *budget = &auto_state(policy)->budget;
    const struct policy_tier *tier = budget_usual_tier(policy);

    forecast->missed_pages +=
        ((double)budget->missed_pages - forecast->missed_pages) / VISIT_STRIDE;
    forecast->time_ns = (double)max_u64(input->program_cpu_ns, input->elapsed_ns);
    forecast->miss_ns = budget_miss_ns(tier);
    forecast->ratio = fmax(tier->ratio, 1);
    forecast->over_budget = budget->quota_ran_out;
    forecast->investing = budget->invested_ns > budget->ceiling_ns;
}

double forecast_saved_pages(const struct forecast *forecast, double slowdown, bool with_file)
{
    unsigned limit = rate_level(auto_price_limit(slowdown, 0));
    double predicted = 0, saved_pages = 0, cost_ns = 0, correction;

    for (unsigned level = 0; level < HEAT_LEVELS; level++) {
        predicted += forecast->stored[level] * rate_of_level(level);
    }
    /* The hidden pages show how far the estimates are from the misses that really come. */
    correction = (forecast->missed_pages + 1) / (predicted + 1);

    for (unsigned level = 0; level <= limit && slowdown > 0; level++) {
        double rate = rate_of_level(level) * correction;
        double compressible = forecast->stored[level] + forecast->resident[level];
        /* The rest of a compressed page is worth a slower miss only at a fraction of the price. */
        bool to_file = with_file && rate_of_level(level) * FILE_READ_NS * forecast->ratio <
                                        rate_of_level(limit) * forecast->miss_ns / VISIT_STRIDE;
        double others = with_file ? forecast->incompressible[level] : 0;
        double saving = compressible * (to_file ? 1 : 1 - 1 / forecast->ratio) + others;
        double level_ns = rate * ((compressible + others) * forecast->miss_ns +
                                  ((to_file ? compressible : 0) + others) * FILE_READ_NS);
        double left_ns = (1 - BITS_SHARE) * budget_allowance_ns(slowdown, saved_pages + saving,
                                                                forecast->time_ns) -
                         cost_ns;

        if (level_ns > left_ns)
            return saved_pages + saving * fmax(left_ns, 0) / level_ns;
        saved_pages += saving;
        cost_ns += level_ns;
    }
    return saved_pages;
}
