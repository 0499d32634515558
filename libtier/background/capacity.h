/* Keeping every tier within its size between policy passes. For the background thread. */
#pragma once

#include "move/mover.h"

/* Does whatever is due, and returns how long that may now rest. */
uint64_t capacity_enforce(struct mover *mover);

/* The same, for long work to call between its steps. */
void capacity_enforce_often(struct mover *mover);
