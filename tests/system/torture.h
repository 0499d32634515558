/*
 * The torture test. Each worker applies seeded operations to its own managed memory and to a model
 * of the bytes that are due. The models lie in static storage, which is never managed.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define PAGE ((size_t)4096)
#ifndef WORKERS
#define WORKERS 4
#endif
#define REGIONS 3
#define REGION_PAGES 700 /* more than one huge page, and no multiple of it */
#define BLOCKS 64
#define SHARED_PAGES 600
#define HISTORY 32

struct region {
    char *start;
    size_t pages;
    bool split; /* the kernel may hold it as several mappings, and so refuse to remap it */
    unsigned char prot[REGION_PAGES];
    char model[REGION_PAGES * PAGE];
};

struct block {
    char *start;
    size_t bytes;
    uint64_t seed;
};

/* What an operation acts on: some pages of a region, and some bytes within those pages. */
struct step {
    const char *name;
    struct region *region;
    size_t first_page, pages;
    size_t offset, bytes;
};

struct worker {
    unsigned number;
    unsigned fork_depth;
    uint64_t random;
    int file;
    atomic_ulong steps;
    uint64_t absent_pages; /* read while they held data and the kernel had no frame for them */
    struct step history[HISTORY];
    struct region regions[REGIONS];
    struct block blocks[BLOCKS];
    uint64_t counts[SHARED_PAGES];
    char scratch[REGION_PAGES * PAGE];
};

/* All workers use these pages at once. The text never changes; each worker counts in its slot. */
struct shared_page {
    volatile uint64_t counts[WORKERS];
    char text[PAGE - WORKERS * sizeof(uint64_t)];
};

extern struct shared_page *shared;

void worker_begin(struct worker *worker);
void worker_step(struct worker *worker);
void worker_verify(struct worker *worker);

/* Reports the failure with the worker's last steps, and aborts. */
_Noreturn void worker_fail(const struct worker *worker, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
