/* Limiting and reclaiming shadows. */
#pragma once

#include "space/chunk.h"

/* Whether a page that comes back from a compressed tier unasked should keep its copy. */
bool shadows_have_room(const struct domain *domain);

/* Drops the chunk's shadows in `tier`, up to `limit` of them. It is locked. Returns how many. */
unsigned chunk_drop_shadows(struct chunk *chunk, unsigned tier, uint64_t limit);

/*
 * Makes room for `needed_pages` in `tier`. Drops ten times as many, as Nomad does, so that this
 * stays rare. Those of `last` go only if there are no others. The caller has claimed no chunk.
 */
uint64_t shadows_reclaim(unsigned tier, uint64_t needed_pages, const struct chunk *last);
