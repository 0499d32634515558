/*
 * A sweep, such as a crawler's or a snapshot's, uses everything once. It must neither fill tier 0
 * nor teach the policy that the pages are wanted.
 *
 * So when misses come far faster than the policy allows, the pages that they bring in are only
 * passing: they keep their copies, and leave again as soon as a small window of them is full. What
 * tells a sweep from a new working set is that it never comes back to an address. A page stays once
 * it misses at the same address again, and when many do, there is no sweep. A page also stays if it
 * misses far more often than the others, as those of a hash table do.
 */
#pragma once

#include "move/chunk_state.h"

/* These five need the chunk's lock. */

/* A miss at `addr` is about to bring in `run`. Returns whether those pages are only passing. */
bool sweep_note_miss(struct run run, uintptr_t addr);

/* Pages came back for a system call. They stay. */
void sweep_note_return(struct domain *domain, unsigned pages);

bool sweep_is_passing(const struct chunk *chunk, unsigned page);

/*
 * Returns the passing pages that have been in for a whole round, or all of them if the sweep is
 * over, and the tier that they came from. The caller evicts them.
 */
struct pageset sweep_take_due(struct chunk *chunk, unsigned *tier);

void sweep_forget(struct chunk *chunk);

/* How full the domain's window is: above 1, a round of eviction is due. */
float sweep_window_fill(const struct domain *domain);

/* The rest is for the background thread. */

/* Returns how many pages came in to pass since the last call, and tells how many came to stay. */
uint64_t sweep_end_epoch(struct domain *domain, uint64_t *returned_pages);

/* More misses than these in an epoch may be a sweep. With 0, nothing is taken for one. */
void sweep_allow(struct domain *domain, uint64_t usual_misses);

/* Whether a round is due, in which sweep_take_due() must be called on each of its chunks. */
bool sweep_begin_round(struct domain *domain);
