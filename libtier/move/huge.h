/* Moving or watching pages splits a huge page. It stays split while its pages differ. */
#pragma once

#include "space/chunk.h"

/* Before pages of a locked chunk move to `tier`: khugepaged must not gather them on one node. */
void chunk_keep_split(struct chunk *chunk, unsigned tier);

/* Makes a huge page if the chunk wants one, and all its pages are mapped in one tier. It is locked.
 */
void chunk_rebuild_huge(struct chunk *chunk);

/*
 * Before some of a locked chunk's pages leave. The kernel would otherwise keep all of their huge
 * page, charged to the cgroup, until memory runs short.
 */
void chunk_split_frames(struct chunk *chunk, const struct pageset *pages);
