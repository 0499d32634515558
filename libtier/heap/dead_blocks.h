/*
 * Keeps new objects off cold pages.
 *
 * jemalloc gives a freed block to the next malloc of its size, so in a full cache each new object
 * would heat one cold page. Instead, a block that is freed on such a page becomes a dead block: it
 * stays allocated in jemalloc's eyes. Dead blocks go back to jemalloc a page at a time, when the
 * page has no object left or when the bin has too many of them. New objects then share that page.
 */
#pragma once

#include "heap/bins.h"
#include "space/cold_marks.h"

/*
 * A page's dead blocks are one 64-bit mask. Smaller blocks are so many that their pages are seldom
 * cold.
 */
#define DEAD_MIN_BYTES 64

/*
 * Offers a block whose page has a cold mark, in place of freeing it. If this returns false, the
 * caller frees it as usual. It does not wait for another thread's dead blocks, and it keeps errno.
 */
bool dead_blocks_take(enum heap_kind heap, void *block);

/* Whether the block, if it were freed now, could stay a dead block without another one being
 * reused. */
bool dead_blocks_have_room(enum heap_kind heap, void *block);

size_t dead_blocks_bytes(enum heap_kind heap);
