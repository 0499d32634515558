/*
 * Sets of blocks with known contents, on the heap under test: tier_malloc's if the program is built
 * with WITH_TIER_MALLOC, and otherwise malloc's.
 */
#pragma once

#include "support/cold.h"

struct block {
    char *start; /* NULL once freed */
    size_t bytes;
    uint64_t seed;
};

/* The addresses of pages, sorted and without repeats. */
struct pages {
    char **starts;
    size_t count;
};

/* Zero-filled memory that is not from the heap, and so does not disturb it. */
void *scratch(size_t bytes);

uint64_t next_random(uint64_t *state);

struct block block_make(size_t bytes, uint64_t seed);
struct block *blocks_make(size_t count, size_t bytes);
bool block_is_intact(struct block block);

/* Does not touch the block. One that is already freed is left alone. */
void block_free(struct block *block);
void blocks_free(struct block *blocks, size_t count);

/* The pages that the live blocks overlap. */
struct pages pages_of(const struct block *blocks, size_t count);
void pages_forget(struct pages pages);
size_t pages_resident(struct pages pages);

/* Asserts that the kernel holds none of them afterwards. */
void pages_make_cold(struct pages pages);

/*
 * Runs `function` in a child, whose heap is as untouched as the caller's, and gives its result.
 * Asserts that the child ends well.
 */
size_t in_child(size_t (*function)(const void *), const void *argument);
