/* The device behind the slow tiers. All threads queue for its bandwidth. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

/* The file that BENCH_SLOW_MEMORY names. bench/harness/slow_memory.py has the same layout. */
struct device {
    uint64_t latency_ns; /* beyond that of local memory */
    uint64_t read_page_ns, write_page_ns, local_page_ns;
    uint64_t slow_tiers; /* a bit for each */
    _Atomic uint64_t misses, slow_misses;
};

/* NULL until it has been mapped. */
extern struct device *device;

static inline bool device_holds(unsigned tier)
{
    return device && (device->slow_tiers >> tier & 1);
}

/* Waits for one page's worth of traffic, less what local memory takes for it, and `more_ns`. */
void device_transfer(bool write, uint64_t more_ns);
