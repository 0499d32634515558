/* The background thread's looks for pages that have come into use. */
#pragma once

#include "space/chunk.h"

/* Finds the pages that have come into use, unless the program has taken no page fault since. */
void growth_scan(bool always);

/* The same for a process with a cap, at a bounded share of the time. True if it is growing. */
bool growth_scan_capped(void);
