/* Chores at the end of each pass. */
#pragma once

#include "move/mover.h"

/* Optional work stops at `deadline_ns`. */
void maintenance_run(struct mover *mover, uint64_t deadline_ns);
