/* Seeded access patterns. */
#pragma once

#include "os/base.h"
#include "random.h"

/* For each epoch and page, how many accesses miss the caches. */
struct trace {
    size_t pages;
    unsigned epochs;
    float *accesses;
};

struct trace_shape {
    size_t regions;
    unsigned epochs;
    double accesses_per_page; /* in an epoch, averaged over all pages */
    uint64_t seed;
};

/* NULL past the end. */
const char *pattern_name(unsigned pattern);

/* False if no pattern has that name. */
bool trace_create(struct trace *trace, const char *pattern, const struct trace_shape *shape);
void trace_destroy(struct trace *trace);

/* 0 to count - 1 in random order. The caller frees it. */
uint32_t *random_order(size_t count, uint64_t *state);

/* Accesses to a page in an epoch: none with Poisson's chance, and else as many as expected then. */
float random_accesses(double mean, uint64_t *state);
