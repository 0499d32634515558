/*
 * The controller. In each epoch:
 *
 *     cost  = misses + passes + encoding what came back + sweeps, averaged over minutes
 *     price = min(price * exp((budget / cost - cost / budget) / 32), ceiling)
 *
 * The price says which pages belong where. Many may have one rate, so their moves are paced too:
 * in proportion to the surplus on the way down, and to the deficit on the way up. There are two
 * exceptions:
 *
 * - An encode is charged when its page comes back, so compressing a heap for the first time is an
 *   investment outside the budget. It still keeps to the budget if no core is spare.
 * - A cgroup near its limit adds to `slowdown`, and so raises the ceiling and the budget.
 */
#include <math.h>

#include "policy/auto/model.h"

const struct policy_tier *price_usual_tier(const struct policy *policy)
{
    const struct policy_tier *tiers = policy->input->tiers;
    unsigned tier = policy->input->tier_count - 1;

    while (tier > policy->ram_tiers && tiers[tier].takes_any_page)
        tier--;
    return &tiers[tier];
}

/*
 * Returns the sweeps' cost for each hidden page and epoch. A single sweep says nothing about the
 * next, so the largest is left out. But snapshots keep a steady pace, as a crawler does not: among
 * them it counts as far as the others match it.
 */
static double book_sweeps(struct sweeps *sweeps, double swept_ns, double children_ns, double pages)
{
    const double kept = 1 - 1.0 / SWEEP_EPOCHS, new_ns = swept_ns + children_ns;
    double others_ns, matched_ns;

    sweeps->total_ns = sweeps->total_ns * kept + new_ns;
    sweeps->children_ns = sweeps->children_ns * kept + children_ns;
    sweeps->current_ns = new_ns > 0 ? sweeps->current_ns * kept + new_ns : 0;
    sweeps->largest_ns = fmax(sweeps->largest_ns * kept, sweeps->current_ns);
    sweeps->page_epochs = sweeps->page_epochs * kept + pages;
    others_ns = fmax(sweeps->total_ns - sweeps->largest_ns, 0);
    matched_ns =
        fmin(others_ns, sweeps->largest_ns) * sweeps->children_ns / fmax(sweeps->total_ns, 1);
    return (others_ns + matched_ns) / fmax(sweeps->page_epochs, 1);
}

static bool has_spare_core(const struct policy_input *input)
{
    return input->contention < LEAST_CONTENTION || 2 * input->program_cpu_ns < input->elapsed_ns ||
           input->pressure > 0;
}

void price_update(struct policy *policy)
{
    const struct policy_input *input = policy->input;
    const struct policy_tier *tier = price_usual_tier(policy);
    struct auto_state *state = auto_state(policy);
    double slowdown = input->slowdown + input->pressure * input->pressure / 2;
    double budget_ns = state->budget_ns = fmax(AIM * slowdown * plan_time_ns(policy), 1);
    double miss_ns = fmax(tier->fault_ns, 1), hidden = (double)plan_hidden_pages(policy);
    double returned = fmax((double)state->hidden_pages - hidden, 0);
    /* Hiding less would not shorten a pass, so a very short interval must not stop all saving. */
    double cost_ns = (double)(input->lost_ns - input->bits_ns + input->serving_ns) +
                     returned * tier->move_ns + fmin((double)input->overhead_ns, budget_ns / 2) +
                     SMALL_SHARE * budget_ns;
    double sweep_ns, latest, load, tries;
    bool is_rush;

    state->calm_ns = input->is_sweep ? state->calm_ns : cost_ns;
    /* Some of tier 0 counts as hidden, so that sweeps which left nothing hidden are forgotten. */
    sweep_ns =
        book_sweeps(&state->sweeps,
                    fmax(cost_ns - (input->is_sweep ? state->calm_ns : RUSH_FACTOR * budget_ns), 0),
                    (double)input->children_ns,
                    hidden * state->hidden_weight + SMALL_SHARE * (double)policy->used_pages[0]);
    state->sweep_rate = (float)(sweep_ns / miss_ns);
    cost_ns = state->calm_ns + sweep_ns * hidden * state->hidden_weight;

    /* The cost counts as far as its mean agrees, or if it has more than halved. */
    latest = fmin(fmax(cost_ns / budget_ns, 1.0 / MOST_FACTOR), MOST_FACTOR);
    state->mean_load += (latest - state->mean_load) / MEAN_EPOCHS;
    load = state->load =
        fmin(fmax(fmin(latest, 1), fmin(state->mean_load, fmax(latest, 1))), RUSH_FACTOR * latest);

    state->price_share = fmin(
        fmax(state->price_share * exp((1 / load - load) / MEAN_EPOCHS), pow(MOST_FACTOR, -3)), 1);
    state->price_ns = state->price_share * CEILING_NS * slowdown;

    /*
     * In a rush the rates have failed, and the price would take minutes to fall below them. So
     * every hidden page is suspected of the excess.
     */
    is_rush = load > 1 && state->mean_load > RUSH_FACTOR;
    state->rush_rate =
        is_rush ? (float)(fmax(state->calm_ns - budget_ns, 0) / miss_ns / (hidden + 1)) : 0;
    state->fetch_pages = hidden * fmax(1 - 1 / load, 0) / 2;

    /*
     * Cold pages leave even in a deficit, so that it is the price that keeps to the budget. But if
     * they all come straight back, only a quarter of the budget goes on trying more.
     */
    state->mean_returned += (returned - state->mean_returned) / SETTLE_EPOCHS;
    tries = budget_ns / (miss_ns + tier->move_ns);
    tries = fmax(fmin(tries, tries / SETTLE_EPOCHS + hidden / MEAN_EPOCHS) - state->mean_returned,
                 SMALL_SHARE * tries);
    state->hide_pages = (hidden * fmax(1 / load - 1, 0) / SETTLE_EPOCHS + SETTLE_EPOCHS * tries) /
                        fmax(latest * latest, 1);
    if (!has_spare_core(input))
        state->hide_pages =
            returned + fmax(budget_ns - cost_ns, SMALL_SHARE * budget_ns) / tier->move_ns;
}
