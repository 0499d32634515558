#include "move/latency.h"

#include "os/lock.h"

static struct {
    _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t counts[LATENCY_BUCKETS];
} shards[SHARDS];

void latency_record(uint64_t ns)
{
    uint64_t value = max_u64(ns, 1 << LATENCY_STEP_BITS);
    unsigned shift = 63 - (unsigned)__builtin_clzll(value) - LATENCY_STEP_BITS;
    uint64_t bucket = (shift << LATENCY_STEP_BITS) + (value >> shift);

    shards[own_shard()].counts[min_u64(bucket, LATENCY_BUCKETS - 1)]++;
}

void latencies_read(struct latencies *latencies)
{
    *latencies = (struct latencies){{0}};
    for (unsigned shard = 0; shard < SHARDS; shard++)
        for (unsigned bucket = 0; bucket < LATENCY_BUCKETS; bucket++)
            latencies->counts[bucket] += shards[shard].counts[bucket];
}

uint64_t latencies_percentile_ns(const struct latencies *latencies, double share)
{
    const uint64_t steps = 1 << LATENCY_STEP_BITS;
    uint64_t total = 0;
    uint64_t below = 0;

    for (unsigned bucket = 0; bucket < LATENCY_BUCKETS; bucket++)
        total += latencies->counts[bucket];
    for (uint64_t bucket = steps; total && bucket < LATENCY_BUCKETS; bucket++) {
        below += latencies->counts[bucket];
        if ((double)below >= share * (double)total)
            return (steps + bucket % steps + 1) << (bucket / steps - 1);
    }
    return 0;
}
