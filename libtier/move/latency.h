/* A histogram of the time that faults take. */
#pragma once

#include "os/base.h"

/* Eight steps for each power of two of nanoseconds, up to about a minute. */
#define LATENCY_STEP_BITS 3
#define LATENCY_BUCKETS (36 << LATENCY_STEP_BITS)

struct latencies {
    uint64_t counts[LATENCY_BUCKETS];
};

void latency_record(uint64_t ns);

/* All faults so far. */
void latencies_read(struct latencies *latencies);

/* The latency that the given share of the faults stayed under. 0 if there are none. */
uint64_t latencies_percentile_ns(const struct latencies *latencies, double share);
