/*
 * A wait is the time from hiding a page to its fault, in which the program was not held up by other
 * faults. The shorter it is, the more often the page is used. The chunk is locked, except as noted.
 */
#pragma once

#include "space/chunk.h"

/* Pages of the chunk are about to be compressed or watched. Needs no lock. */
void waits_begin(struct chunk *chunk);

/* The pages have just become WATCHED. Each keeps its own time, unless it has a compressed copy. */
void waits_begin_run(struct run run);

/* For a hidden page that has faulted at `now_ns`, as rate_wait_code() gives it. */
uint8_t waits_end(const struct chunk *chunk, unsigned page, uint64_t now_ns);
