/*
 * The kernel serves first touches without telling us. A residency scan asks it which pages have
 * come into use. Under a cap that is too late, so unused memory near used memory is gated as well:
 * its first use faults, once for each run, and can be made to wait.
 */
#pragma once

#include "space/chunk.h"

/* The chunk is locked. Returns how many pages it found. */
unsigned chunk_scan_residency(struct chunk *chunk);
void chunk_gate(struct chunk *chunk);

/*
 * A full node does not refuse a page that is copied in: the kernel takes the frame from another.
 * Counts those of `pages` in `tier` where they really lie, and returns how many there were.
 */
unsigned chunk_recount_strays(struct chunk *chunk, const struct pageset *pages, unsigned tier);

/* The rest needs the map lock. */

/*
 * Makes chunks where mappings in the range have frames. Looks at no more than `most_bytes` that
 * lie outside chunks, and returns where it stopped.
 */
uintptr_t residency_discover(uintptr_t start, uintptr_t end, size_t most_bytes);

/* The same, and then scans each chunk. */
void residency_scan_range(uintptr_t start, uintptr_t end, size_t most_bytes);

/* Gates the neighbourhood of `addr`, as far as it has no chunks yet and its domain has a cap. */
void residency_gate_around(uintptr_t addr);
