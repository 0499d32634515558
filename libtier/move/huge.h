/* Moving or watching pages splits a huge page. This puts it together again. */
#pragma once

#include "space/chunk.h"

/* Does so if the chunk wants one, and all its pages are mapped in one tier. It is locked. */
void chunk_rebuild_huge(struct chunk *chunk);
