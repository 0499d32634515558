/* Choosing the pages that leave a tier which is over its size. For the background thread. */
#pragma once

#include "move/mover.h"

/*
 * Moves the coldest `wanted` pages of `tier` to `first_target` or beyond. It stops as soon as it
 * finds all of those tiers full.
 */
struct move_result spill(struct mover *mover, struct domain *domain, unsigned tier,
                         unsigned first_target, uint64_t wanted);

/* The first tier from `first` on that takes incompressible pages and is not full, or 0. */
unsigned spill_tier_for_any_page(unsigned first);
