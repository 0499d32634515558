/* Limiting and reclaiming shadows. */
#pragma once

#include "space/chunk.h"

/* Whether a page that comes back from a compressed tier unasked, and stays, keeps its copy. */
bool shadows_are_kept(const struct domain *domain);

/* Drops up to `limit` of a locked chunk's shadows in `tier`. NULL stands for all pages. */
unsigned chunk_drop_shadows(struct chunk *chunk, const struct pageset *among, unsigned tier,
                            uint64_t limit);

/*
 * Makes room for `needed_pages` in `tier`. Drops ten times as many, as Nomad does, so that this
 * stays rare. Those of `last` go only if there are no others. The caller has claimed no chunk.
 */
uint64_t shadows_reclaim(unsigned tier, uint64_t needed_pages, const struct chunk *last);
