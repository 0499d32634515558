/* Finding the idle memory of a process that has no libtier in it. Failures end the program. */
#pragma once

#include "cli/misses.h"
#include "cli/process.h"

/* A mapping of the kind that libtier would manage. */
struct idle_area {
    uintptr_t start, end;
    uint64_t present_bytes, idle_bytes;
    bool shared_by_fork;
};

struct idle_memory {
    uint64_t rss_bytes;  /* of the whole process */
    uint64_t heap_bytes; /* the sums over the areas */
    uint64_t idle_bytes;
    uint64_t huge_bytes;
    struct idle_area *areas; /* the caller frees them */
    size_t area_count;
    struct idle_curve curve;
};

/* Clears the accessed bits, and reads them several times until the window ends. */
void idle_watch(const struct process *process, uint64_t window_ns, struct idle_memory *memory);

/*
 * Copies up to `capacity` pages, in address order, and returns how many. The kernel tells only how
 * much of an area is idle, not which pages, so each area is sampled mainly in proportion to that.
 */
size_t idle_sample(const struct process *process, const struct idle_memory *memory, char *pages,
                   size_t capacity);
