/*
 * The linear relaxation is solved by starting from the lightest options and taking steps along each
 * item's convex hull, steepest first. Only the slope at which the weight runs out matters, so radix
 * selection finds it and nothing is sorted. The little weight left over is then spent greedily.
 */
#include "policy/papers/knapsack.h"

#include <string.h>

#define DIGIT_BITS 8
#define DIGITS (1U << DIGIT_BITS)
#define FILL_ROUNDS 4

/* Past this many items one step is too small a part of the whole to be worth another scan. */
#define FILL_MAX_ITEMS 20000

struct step {
    uint32_t slope; /* loss avoided per weight, as the bits of a float, which order as it does */
    float weight;
    uint32_t item : 28;
    uint32_t option : 4;
};

size_t knapsack_scratch_bytes(const struct knapsack *problem)
{
    return problem->items * (problem->options - 1) * sizeof(struct step);
}

static unsigned lightest(const struct knapsack_option *options, unsigned count)
{
    unsigned best = 0;

    for (unsigned at = 1; at < count; at++)
        if (options[at].weight < options[best].weight ||
            (options[at].weight == options[best].weight && options[at].loss < options[best].loss))
            best = at;
    return best;
}

/* Appends the item's steps from the option `from` on. Their slopes never rise. */
static struct step *walk_hull(const struct knapsack *problem, size_t item, unsigned from,
                              struct step *step)
{
    const struct knapsack_option *options = problem->table + item * problem->options;
    uint32_t last_slope = UINT32_MAX;

    for (;;) {
        float best_gain = 0;
        float best_weight = 1;
        unsigned best = from;
        float slope;

        for (unsigned at = 0; at < problem->options; at++) {
            float weight = options[at].weight - options[from].weight;
            float gain = options[from].loss - options[at].loss;

            if (weight > 0 && gain * best_weight > best_gain * weight) {
                best_gain = gain;
                best_weight = weight;
                best = at;
            }
        }
        if (best == from)
            return step;
        slope = best_gain / best_weight;
        *step = (struct step){.weight = best_weight, .item = item & 0xfffffff, .option = best & 15};
        memcpy(&step->slope, &slope, sizeof(slope));
        step->slope = last_slope = (uint32_t)min_u64(step->slope, last_slope);
        step++;
        from = best;
    }
}

/*
 * Takes the steps whose digit at `shift` lets them all fit, and keeps for the next round only those
 * with the digit at which the weight runs out. The order of the steps is preserved.
 */
static size_t take_by_digit(struct step *steps, size_t count, unsigned shift, double *room,
                            uint8_t *choices)
{
    double weights[DIGITS] = {0};
    unsigned edge = DIGITS - 1;
    size_t kept = 0;

    for (size_t at = 0; at < count; at++)
        weights[steps[at].slope >> shift & (DIGITS - 1)] += steps[at].weight;
    for (; edge > 0 && weights[edge] <= *room; edge--)
        *room -= weights[edge];
    for (size_t at = 0; at < count; at++) {
        unsigned digit = steps[at].slope >> shift & (DIGITS - 1);

        if (digit > edge)
            choices[steps[at].item] = steps[at].option;
        else if (digit == edge)
            steps[kept++] = steps[at];
    }
    return kept;
}

/* Makes the one change that avoids the most loss and fits. False if there is none. */
static bool fill(const struct knapsack *problem, double *room, uint8_t *choices)
{
    size_t best_item = 0;
    unsigned best_option = 0;
    float best_gain = 0;
    float best_weight = 0;

    for (size_t item = 0; item < problem->items; item++) {
        const struct knapsack_option *options = problem->table + item * problem->options;

        for (unsigned at = 0; at < problem->options; at++) {
            float weight = options[at].weight - options[choices[item]].weight;
            float gain = options[choices[item]].loss - options[at].loss;

            if (gain > best_gain && weight <= *room) {
                best_item = item;
                best_option = at;
                best_gain = gain;
                best_weight = weight;
            }
        }
    }
    if (best_gain == 0)
        return false;
    choices[best_item] = (uint8_t)best_option;
    *room -= best_weight;
    return true;
}

void knapsack_solve(const struct knapsack *problem, void *scratch, uint8_t *choices)
{
    struct step *steps = scratch;
    struct step *end = steps;
    double room = problem->capacity;
    size_t count;

    for (size_t item = 0; item < problem->items; item++) {
        const struct knapsack_option *options = problem->table + item * problem->options;

        choices[item] = (uint8_t)lightest(options, problem->options);
        room -= options[choices[item]].weight;
        end = walk_hull(problem, item, choices[item], end);
    }
    if (room <= 0)
        return;

    count = (size_t)(end - steps);
    for (int shift = 32 - DIGIT_BITS; shift >= 0; shift -= DIGIT_BITS)
        count = take_by_digit(steps, count, (unsigned)shift, &room, choices);
    for (size_t at = 0; at < count && steps[at].weight <= room; at++) {
        choices[steps[at].item] = steps[at].option;
        room -= steps[at].weight;
    }
    for (unsigned round = 0; round < FILL_ROUNDS && problem->items <= FILL_MAX_ITEMS; round++)
        if (!fill(problem, &room, choices))
            break;
}
