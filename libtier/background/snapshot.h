/* Keeps what the policies see of a chunk, its `region`, up to date. For the background thread. */
#pragma once

#include "space/chunk.h"

/*
 * Once in each pass. `scanned` says whether the accessed bits were read for it. Returns how many of
 * them the program was found to have set again.
 */
unsigned snapshot_refresh(struct chunk *chunk, bool scanned);
