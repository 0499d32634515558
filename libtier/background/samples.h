/*
 * Samples of the addresses that the program hands to libc. A server copies or sends each value that
 * it returns, so they show which pages are read, with no fault and whatever the size of the heap.
 *
 * They are only a hint. Threads write them to a few rings without a lock, a race loses one, and an
 * entry is never more than a page's number to look up.
 */
#pragma once

#include "os/base.h"

/* Shorter copies are mostly a protocol's own words. */
#define SAMPLE_MIN_BYTES 64

/* Safe anywhere, and with any address. */
void samples_add(const void *start, size_t bytes);

static inline void sample_range(const void *start, size_t bytes)
{
    if (bytes >= SAMPLE_MIN_BYTES)
        samples_add(start, bytes);
}

/*
 * For the background thread, at each pass: adds the samples to their regions, and goes on taking
 * them if they are `wanted`. Returns the share of them that the rings had room for.
 */
float samples_collect(bool wanted);
