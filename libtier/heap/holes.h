/*
 * Keeps new objects off cold pages.
 *
 * jemalloc gives a freed block to the next malloc of its size, so in a full cache each new object
 * would heat one cold page. Instead, a block that is freed on such a page becomes a hole: it stays
 * allocated in jemalloc's eyes. Holes go back to jemalloc a page at a time, when the page has no
 * object left or when the bin has too many of them. New objects then share that page.
 */
#pragma once

#include "heap/bins.h"
#include "space/cold_marks.h"

/*
 * A page's holes are one 64-bit mask. Smaller blocks are so many that their pages are seldom cold.
 */
#define HOLE_MIN_BYTES 64

/*
 * Offers a block whose page has a cold mark, in place of freeing it. If this returns false, the
 * caller frees it as usual. It does not wait for another thread's holes, and it keeps errno.
 */
bool holes_take(enum heap_kind heap, void *block);

/* Whether the block, if it were freed now, could stay a hole without another one being reused. */
bool holes_have_room(enum heap_kind heap, void *block);
