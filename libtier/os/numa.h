/* NUMA topology and placement. A set of nodes is a bit mask; the empty set means "anywhere". */
#pragma once

#include "os/base.h"

#define MAX_NODES 64

struct topology {
    uint64_t nodes;                /* have memory, and the cpuset allows them */
    uint64_t cpu_nodes;            /* those of them that have CPUs; never empty */
    unsigned slow_count;           /* those without CPUs that are slower than local memory, ... */
    uint8_t slow_nodes[MAX_NODES]; /* ... nearest to the CPUs first */
};

void topology_read(struct topology *topology);

/* For tests: the same, with /proc and /sys looked up in the directory `root`. */
void topology_read_under(const char *root, struct topology *topology);

/* All but the slow nodes: those with CPUs, and those without that are as fast, such as HBM. */
uint64_t topology_fast_nodes(const struct topology *topology);

/* From the nearest CPUs, on the firmware's scale where local memory is at 10. */
unsigned topology_distance(const struct topology *topology, int node);

/*
 * These only state a preference, so that a full node never invokes the OOM killer. Where the kernel
 * denies one of them, they warn once and return the error.
 */

/* Where the range gets its future frames. */
int nodes_prefer_range(void *start, size_t bytes, uint64_t nodes);

/* Where the calling thread gets its frames, until nodes_restore_thread(). */
struct thread_placement {
    bool changed;
    int mode;
    uint64_t nodes;
};

struct thread_placement nodes_prefer_thread(uint64_t nodes);
void nodes_restore_thread(const struct thread_placement *saved);

/* Has the kernel migrate those present frames of the range that lie elsewhere. */
int nodes_gather(void *start, size_t pages, uint64_t nodes);

/* Each page's node, or a negative errno for it. At most CHUNK_PAGES. */
int nodes_locate(const void *start, size_t pages, int *node_of_page);

/* The read latency that the firmware states for the slowest of the nodes, or 0. */
uint64_t nodes_latency_ns(uint64_t nodes);

/* What the nodes could still give, page cache included, and what they have in all. */
int nodes_capacity(uint64_t nodes, uint64_t *available_bytes, uint64_t *total_bytes);
