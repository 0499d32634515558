/* Carries out the moves that a policy has planned, and times them. */
#pragma once

#include "move/mover.h"
#include "policy/policy.h"

void execute_move(struct mover *mover, struct chunk *chunk, const struct policy_move *move);

/* The CPU time that moving one page to the tier has lately taken, besides encoding it. */
uint32_t execute_handling_ns(unsigned tier);
