/*
 * Whether a page that misses stays, or only passes through the window (window.h).
 *
 * It stays if the policy has said that its rate earns it a place, or if it misses at the same
 * address again within an epoch. That also ends any loop of misses in which a thread does not get
 * on.
 *
 * A sweep, such as a crawler's, uses everything once. Its misses come far faster than the policy
 * allows, and earn nothing. What tells it from a new working set is that it never comes back to an
 * address, so addresses are remembered for as long as such a rush lasts.
 */
#pragma once

#include "move/chunk_state.h"

/* A miss at `addr` is about to bring in `run`, whose chunk is locked. */
bool admission_lets_pass(struct run run, uintptr_t addr);

/*
 * Whether a hint fault on the run is to promote it at once. Tier 0 may go past its size by the
 * slack, and the background thread is then woken to make room.
 */
bool admission_promotes(struct run run);

/* What a young child (space/family.h) has let stay. */
uint64_t admission_kept_pages(void);
void admission_after_fork_child(void);

/* The rest is for the background thread, at each pass and in this order. */

struct epoch_misses {
    uint64_t passed_pages, stayed_pages, repeats;
    bool is_sweep;
};

struct epoch_misses admission_end_epoch(const struct domain *domain);

/* Those of a locked chunk's accesses in that epoch that count as uses. */
struct pageset admission_take_uses(struct chunk *chunk);

/* The policy's verdict on the chunk's pages. */
void admission_set_earned(struct chunk *chunk, const struct pageset *earned);

/* More misses than these in an epoch are a rush. With 0, every page that misses stays. */
void admission_allow(const struct domain *domain, uint64_t usual_misses);

/* Whether a page that was given new contents in a window stays, as it does except in a rush. */
bool admission_keeps_rewritten(const struct domain *domain);
