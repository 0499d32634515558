/*
 * One feedback rule holds the cost to the budget. If the hidden pages cost half of what they may,
 * about as many again are affordable, and each pass hides a part of those:
 *
 *     pages to hide = pages that came to stay + hidden pages x (budget - cost) / cost /
 * SETTLE_EPOCHS
 *
 * The hidden set thus grows while there is budget to spare. While there is not, more of the pages
 * that miss stay, and it shrinks through its own misses.
 */
#include "policy/auto/budget.h"

#include <math.h>

double budget_allowance_ns(double slowdown, double saved_pages, double time_ns)
{
    double earned_ns = saved_pages * SAVED_PAGE_NS * fmax(slowdown / USUAL_SLOWDOWN, 1);

    return fmin(LOOKING_SHARE * slowdown * time_ns + earned_ns, AIM * slowdown * time_ns);
}

const struct policy_tier *budget_usual_tier(const struct policy *policy)
{
    const struct policy_tier *tiers = policy->input->tiers;
    unsigned tier = policy->input->tier_count - 1;

    while (tier > policy->ram_tiers && tiers[tier].takes_any_page)
        tier--;
    return &tiers[tier];
}

/* The fault's time includes leaving the window. Some pages stay instead, and are encoded later. */
double budget_miss_ns(const struct policy_tier *tier)
{
    return fmax(tier->fault_ns + tier->move_ns / 4.0, 1);
}

static double saved_pages(const struct policy *policy)
{
    double pages = 0;

    for (unsigned tier = 0; tier < policy->input->tier_count; tier++)
        pages +=
            (double)policy->used_pages[tier] * (1 - 1 / fmax(policy->input->tiers[tier].ratio, 1));
    return pages;
}

static bool has_spare_core(const struct policy_input *input)
{
    return input->contention < LEAST_CONTENTION || 2 * input->program_cpu_ns < input->elapsed_ns ||
           input->pressure > 0;
}

/* Bits are read in bursts, and paid for evenly. They seldom add anything once misses are scarce. */
static double pay_for_bits(const struct policy *policy, struct budget *budget, double bits_ns,
                           double income_ns)
{
    double share = auto_state(policy)->placing                         ? PLACING_BITS_SHARE
                   : budget->is_settled || auto_state(policy)->resting ? SETTLED_BITS_SHARE
                                                                       : BITS_SHARE;
    double owed_ns = budget->bits_debt_ns + bits_ns;
    /* Without credit, a share of the ceiling could be all that a heap with no saving earns. */
    double paid_ns =
        fmin(owed_ns, share * (budget->credit_ns > 0 ? budget->ceiling_ns : income_ns));

    budget->bits_debt_ns = owed_ns - paid_ns;
    return paid_ns;
}

/* A rise counts at once, and a fall as it lasts. */
static double follow(double *mean, double latest)
{
    *mean += (latest - *mean) / MEAN_EPOCHS;
    return fmax(*mean, (*mean + latest) / 2);
}

/*
 * A page must be unused for a long time to show that it repays a file, and the price is only a
 * bound. So the file is also judged as a whole, by what it adds to the cost and to the saving.
 */
static bool file_is_dear(const struct policy *policy, struct budget *budget)
{
    unsigned last = policy->input->tier_count - 1;
    const struct policy_tier *file = &policy->input->tiers[last];
    const struct policy_tier *usual = budget_usual_tier(policy);
    double added_ns =
        (double)policy->input->tier_faults[last] * (budget_miss_ns(file) - budget_miss_ns(usual));
    double added_share =
        (double)file->used_pages / fmax(usual->ratio, 1) / fmax(saved_pages(policy), 1);

    return follow(&budget->mean_file_ns, added_ns) >
               FILE_COST_FACTOR * added_share * budget->ceiling_ns &&
           file->used_pages && policy->input->pressure == 0;
}

static void set_quota(const struct policy *policy, struct budget *budget, double cost_ns,
                      double target_ns)
{
    const struct policy_input *input = policy->input;
    const struct policy_tier *tier = &input->tiers[policy->ram_tiers % input->tier_count];
    double returned = (double)input->returned_pages;
    double missed_ns = (double)budget->missed_pages * budget_miss_ns(tier);
    double spare_ns = target_ns - follow(&budget->mean_cost_ns, cost_ns);
    double mean_missed_ns = follow(&budget->mean_missed_ns, missed_ns);
    double hidden = 0;

    for (unsigned at = policy->ram_tiers; at < input->tier_count; at++)
        hidden += (double)policy->used_pages[at];
    budget->overspent_share = (float)fmax(-spare_ns / fmax(target_ns, 1), 0);
    budget->is_settled = budget->quota_ran_out && spare_ns < INVESTING_SPARE * target_ns;
    budget->may_invest = has_spare_core(input) && spare_ns > 0 &&
                         budget->credit_ns > -MOST_CREDIT * budget->ceiling_ns;
    budget->quota_pages = (uint64_t)fmax(ceil(returned + 2 * spare_ns / budget_miss_ns(tier)), 0);
    if (budget->may_invest)
        budget->quota_pages +=
            (uint64_t)(hidden * fmin(spare_ns / fmax(mean_missed_ns, 1) / SETTLE_EPOCHS, 1));

    /* Once settled, only a hidden set that is larger than ever is compressed for the first time. */
    budget->most_hidden = fmax(budget->most_hidden, hidden);
    budget->paid_pages = (uint64_t)(budget->is_settled ? budget->most_hidden - hidden : returned);

    /* Where every page is a little warm, misses alone would take minutes to meet the budget. */
    budget->strained_epochs =
        missed_ns > (budget->fetch_share > 0 ? target_ns : STRAIN_FACTOR * budget->ceiling_ns)
            ? budget->strained_epochs + 1
            : 0;
    budget->fetch_share = budget->strained_epochs >= FETCH_EPOCHS && input->pressure == 0
                              ? (1 - target_ns / missed_ns) / FETCH_EPOCHS
                              : 0;
}

void budget_update(struct policy *policy, struct budget *budget)
{
    const struct policy_input *input = policy->input;
    /* Time on the clock counts too, or a server that is mostly idle could afford nothing. */
    double time_ns =
        (double)max_u64(max_u64(input->program_cpu_ns, input->elapsed_ns), input->interval_ns / 2);
    double slowdown = input->slowdown + input->pressure * input->pressure / 2;
    bool earned = auto_state(policy)->placing || input->pressure > 0;
    double income_ns =
        budget_allowance_ns(slowdown, earned ? INFINITY : saved_pages(policy), time_ns);
    double ceiling_ns = budget->ceiling_ns = budget_allowance_ns(slowdown, INFINITY, time_ns);
    /* A page that was refused will be tried again, so that is no work that is done only once. */
    double free_ns =
        (double)excess_u64(input->moving_ns, input->wasted_ns) * budget->invested_share;
    /* Hiding less would not shorten a pass, so a very short interval must not stop all saving. */
    double cost_ns = (double)(input->lost_ns - input->bits_ns + input->serving_ns) +
                     (double)input->moving_ns - free_ns +
                     fmin((double)input->overhead_ns, income_ns / 2);
    double bits_ns = (double)(input->bits_ns + input->reading_ns);
    double target_ns;

    if (policy->epoch == 1)
        budget->credit_ns = MOST_CREDIT * ceiling_ns;
    /* A heap that saves nothing yet could never repay a sweep from its own small income. */
    budget->credit_ns += budget->credit_ns < -MOST_CREDIT * income_ns ? ceiling_ns : income_ns;
    budget->credit_ns = fmin(fmax(budget->credit_ns - cost_ns - bits_ns, -MOST_DEBT * ceiling_ns),
                             MOST_CREDIT * ceiling_ns);
    target_ns =
        income_ns + budget->credit_ns / (budget->credit_ns > 0 ? MOST_CREDIT : REPAY_EPOCHS);
    target_ns = fmin(fmax(target_ns, (1 - MOST_REPAID) * income_ns), ceiling_ns);
    cost_ns += pay_for_bits(policy, budget, bits_ns, income_ns);
    budget->invested_ns = 0;
    budget->quiet_epochs =
        input->returned_pages + input->passed_pages < GROUP_PAGES ? budget->quiet_epochs + 1 : 0;

    /* A sweep adds to the debt, but says nothing about the pages that are hidden. */
    if (input->is_sweep) {
        budget->quota_pages = budget->paid_pages = input->returned_pages;
        budget->fetch_share = budget->overspent_share = 0;
        budget->may_invest = false;
        return;
    }
    budget->missed_pages = input->returned_pages + input->passed_pages;
    budget->file_is_dear = file_is_dear(policy, budget);
    set_quota(policy, budget, cost_ns, target_ns);
}

void budget_plan_bits(struct policy *policy, struct budget *budget)
{
    const struct auto_state *state = auto_state(policy);
    bool in_debt = budget->bits_debt_ns > STRAIN_EPOCHS * budget->ceiling_ns;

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
