/* The accessed bits of managed memory: reading them, clearing them, and what each costs. */
#pragma once

#include "space/chunk.h"

/* Fills in the chunks' `scanned_` fields. False if that is impossible, or too soon to afford. */
bool accessed_read(void);

/* The CPU time that the last reading took. */
uint64_t accessed_reading_ns(void);

/* With `pages` NULL, of the whole chunk. */
void accessed_clear(struct chunk *chunk, const struct pageset *pages);

/* Times the setting of a few bits, until accessed_bit_ns() is known well enough. */
void accessed_calibrate(void);

/*
 * What it costs the program to set a cleared bit again. Under a hypervisor that shadows the page
 * tables it is a trap, and costs microseconds.
 */
uint32_t accessed_bit_ns(void);
