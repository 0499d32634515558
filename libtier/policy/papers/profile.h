/* What TierScape's two models share: a profile of each region's hotness, window by window. */
#pragma once

#include "policy/papers/frequency.h"

#define PROFILE_EPOCHS 4

/*
 * Adds this epoch to each region's notes.profile.hotness, in pages used per epoch. True at the end
 * of a window, when the model should run.
 */
bool profile_update(struct policy *policy);

/* Moves the region's pages to the tier, as far as it has room. Pages advised hot do not go down. */
void profile_place(struct policy *policy, struct region *region, unsigned tier);

/* Keeps the capacities, and watches where accessed bits are missing. */
void profile_finish(struct policy *policy);

uint8_t profile_heat(const struct policy *policy, const struct region *region, unsigned page);
