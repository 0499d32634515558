/* The background thread's looks at what the kernel knows: use, accessed bits and limits. */
#pragma once

#include "space/chunk.h"

/* Finds the pages that have come into use, unless the program has taken no page fault since. */
void survey_use(bool always);

/* The same for a process with a cap, at a bounded share of the time. True if it is growing. */
bool survey_capped(void);

/* Fills in the chunks' `scanned_` fields. False if that is impossible, or too soon to afford. */
bool survey_accessed_bits(void);

/* The CPU time that the last of those took. */
uint64_t survey_reading_ns(void);

/* Clears the accessed bits of these pages. */
void survey_clear_accessed(struct chunk *chunk, const struct pageset *pages);

/* Updates the limits that nodes and the cgroup set. True if the cgroup has one. */
bool survey_limits(void);

/* As in struct policy_input. */
double survey_pressure(void);

void survey_after_fork_child(void);

/*
 * What it costs the program to set a cleared accessed bit again; measured at the first call. Under
 * a hypervisor that shadows the page tables it is a trap, and costs microseconds.
 */
uint32_t survey_bit_ns(void);
