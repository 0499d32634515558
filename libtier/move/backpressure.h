/* Keeping tier 0 to its size between passes, by making the threads that fill it wait. */
#pragma once

#include "space/chunk.h"

/* Any thread may signal it. Only the background thread waits for it. */
extern struct event background_wanted;

/* How far a domain is over its size of tier 0. */
uint64_t domain_excess_pages(const struct domain *domain);

/* Reclaim frees this much more than it must, and threads wait only beyond this much excess. */
uint64_t domain_slack_pages(const struct domain *domain, unsigned tier);

/*
 * Call with no lock but fault_lock, before the domain gets more frames. Waits while reclaim is
 * behind and making progress. `many` says that up to a chunk's worth will follow.
 * Returns whether it waited.
 */
bool backpressure_admit(struct domain *domain, bool many);

/* Whenever pages have been moved, or reclaim has given up. */
void backpressure_progress(void);
