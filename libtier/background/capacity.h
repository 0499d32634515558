/* Keeping every tier within its size between policy passes. For the background thread. */
#pragma once

#include "move/mover.h"

/* Does whatever is due, and returns how long that may now rest. */
uint64_t capacity_enforce(struct mover *mover);

/* The same, for long work to call between its steps. */
void capacity_enforce_often(struct mover *mover);

/*
 * A child that reads everything, as a snapshot does, would decompress it all. So while its parent
 * lives, only so many clean pages stay decompressed.
 */
void capacity_after_fork_child(int parent_pid);
