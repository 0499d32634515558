/*
 * One feedback rule holds the cost to the budget:
 *
 *     pages to hide = pages that came back + gain x (budget - cost) / cost of a miss
 *
 * The hidden set thus grows while there is budget to spare, and shrinks through its own misses
 * while there is not. The gain rises for as long as that finds cold pages, as in TCP's slow start.
 */
#include "policy/auto/budget.h"

#include <math.h>

double budget_allowance_ns(double slowdown, double saved_share, double time_ns)
{
    return AIM * slowdown * time_ns * fmin(LOOKING_SHARE + saved_share / FULL_SAVING, 1);
}

/* About half of the pages go back unwritten, and need no encode. */
double budget_miss_ns(const struct policy_tier *tier)
{
    return fmax(tier->fault_ns + tier->move_ns / 2.0, 1);
}

static double saved_share(const struct policy *policy)
{
    double pages = 0;
    double saved_pages = 0;

    for (unsigned tier = 0; tier < policy->input->tier_count; tier++) {
        pages += (double)policy->used_pages[tier];
        saved_pages +=
            (double)policy->used_pages[tier] * (1 - 1 / fmax(policy->input->tiers[tier].ratio, 1));
    }
    return saved_pages / fmax(pages, 1);
}

static bool has_spare_core(const struct policy_input *input)
{
    return input->contention < LEAST_CONTENTION || 2 * input->program_cpu_ns < input->elapsed_ns ||
           input->pressure > 0;
}

void budget_update(struct policy *policy, struct budget *budget)
{
    const struct policy_input *input = policy->input;
    /* Time on the clock counts too, or a server that is mostly idle could afford nothing. */
    double time_ns =
        (double)max_u64(max_u64(input->program_cpu_ns, input->elapsed_ns), input->interval_ns / 2);
    bool earned = auto_state(policy)->placing || input->pressure > 0;
    double allowance_ns =
        budget_allowance_ns(input->slowdown + input->pressure * input->pressure / 2,
                            earned ? 1 : saved_share(policy), time_ns);
    double miss_ns = budget_miss_ns(
        &input->tiers[input->tier_count > policy->ram_tiers ? policy->ram_tiers : 0]);
    double bits_ns = (double)(input->bits_ns + input->reading_ns);
    double bits_paid_ns =
        fmin(budget->bits_debt_ns + bits_ns,
             allowance_ns * (auto_state(policy)->placing ? PLACING_BITS_SHARE : BITS_SHARE));
    /* Hiding less would not shorten a pass, so a very short interval must not stop all saving. */
    double cost_ns = (double)(input->lost_ns - input->bits_ns + input->serving_ns) + bits_paid_ns +
                     (double)input->moving_ns * (1 - budget->invested_share) +
                     fmin((double)input->overhead_ns, allowance_ns / 2);
    double spare_ns, missed_ns;

    /* Bits are read in bursts, and paid for evenly. */
    budget->bits_debt_ns =
        fmin(budget->bits_debt_ns + bits_ns - bits_paid_ns, MOST_CREDIT * allowance_ns);
    if (policy->epoch == 1)
        budget->credit_ns = MOST_CREDIT * allowance_ns;
    budget->credit_ns =
        fmin(fmax(budget->credit_ns + allowance_ns - cost_ns, -MOST_DEBT * allowance_ns),
             MOST_CREDIT * allowance_ns);
    budget->allowance_ns = allowance_ns;
    budget->invested_ns = 0;
    budget->may_invest = has_spare_core(input) && budget->credit_ns > -MOST_CREDIT * allowance_ns;

    /* A sweep adds to the debt, but says nothing about the pages that are hidden. */
    if (input->swept_pages) {
        budget->quota_pages = budget->returned_pages;
        budget->fetch_share = 0;
        return;
    }
    budget->returned_pages = input->returned_pages;
    spare_ns = allowance_ns -
               fmin(fmax(-budget->credit_ns / REPAY_EPOCHS, 0), MOST_REPAID * allowance_ns) -
               cost_ns;
    if (spare_ns <= 0 || !budget->quota_ran_out)
        budget->gain /= spare_ns <= 0 ? GAIN_STEP : 2;
    else
        budget->gain *= fmin(1 + spare_ns / fmax(cost_ns, 1), GAIN_STEP);
    budget->gain = fmax(budget->gain, LEAST_GAIN);
    budget->quota_pages =
        (uint64_t)fmax(ceil((double)input->returned_pages +
                            (spare_ns > 0 ? budget->gain : LEAST_GAIN) * spare_ns / miss_ns),
                       0);

    /* Where every page is a little warm, misses alone would take minutes to meet the budget. */
    missed_ns = (double)input->returned_pages * miss_ns;
    budget->strained_epochs =
        missed_ns > STRAIN_FACTOR * allowance_ns ? budget->strained_epochs + 1 : 0;
    budget->fetch_share = budget->strained_epochs >= STRAIN_EPOCHS && input->pressure == 0
                              ? (1 - allowance_ns / missed_ns) / STRAIN_EPOCHS
                              : 0;
}

void budget_plan_bits(struct policy *policy, struct budget *budget)
{
    const struct auto_state *state = auto_state(policy);
    bool in_debt = budget->bits_debt_ns > STRAIN_EPOCHS * budget->allowance_ns;

    /* Bits that are sure to be set again are cleared less and less often. */
    for_each_region (region, policy) {
        unsigned epochs = state->placing
                              ? (unsigned)min_u64(region->seen.full_epochs / 4, WINDOW_EPOCHS)
                              : WINDOW_EPOCHS;

        region->keep_referenced =
            region->seen.window.later_pages < region->mapped_pages - region->mapped_pages / 8 &&
            (in_debt || region->seen.window.epochs < epochs);
    }
    policy->result.wants_referenced =
        state->placing
            ? !in_debt
            : budget->bits_debt_ns <= 0 && policy->epoch % 2 && policy->input->slowdown > 0;
}
