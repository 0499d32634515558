/* The multiple-choice knapsack: one option for each item, with the least loss within a weight. */
#pragma once

#include "os/base.h"

struct knapsack_option {
    float weight; /* infinite if the option is not to be had */
    float loss;
};

struct knapsack {
    const struct knapsack_option *table; /* item by item */
    size_t items;
    unsigned options; /* of each item; at most MAX_TIERS */
    double capacity;
};

size_t knapsack_scratch_bytes(const struct knapsack *problem);

/*
 * Writes each item's option to `choices`, in linear time. The loss exceeds the optimum by less than
 * one item's step between two options. If nothing fits, every item gets its lightest option.
 */
void knapsack_solve(const struct knapsack *problem, void *scratch, uint8_t *choices);
