/*
 * A modelled key-value server: one eighth of 1 GiB, with one eighth of the interval, and 12 µs for
 * each request. The runs are deterministic.
 */
#pragma once

#include "world.h"

#define REGIONS 64
#define HEAP_PAGES PAGES(REGIONS)
#define REQUEST_NS 12000

/* A page's share of the requests. */
typedef double workload(size_t page);

struct outcome {
    double lost_share, memory_share;
};

struct machine_config server(void);

/* Means over the run. `load` is the share of the server's time that the requests would fill. */
struct outcome serve(struct machine *machine, workload *share, double load, unsigned epochs);
