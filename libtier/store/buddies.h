/*
 * What zbud and z3fold share: a few objects, the buddies, lie whole in one page. The first two go
 * to its ends, so that the free space between them is one gap. Objects never move.
 */
#pragma once

#include "store/pool.h"

/* A page is divided into as many cells as a word has bits. */
#define BUDDY_CELLS 64

struct buddy_page {
    struct span_links links;
    uint64_t taken_cells;
    uint8_t buddies;
    uint8_t listed_gap; /* which list the page is on; 0 for none */
};

struct buddy_pool {
    struct pool pool;
    uint32_t pages_by_gap[BUDDY_CELLS]; /* those that can take another buddy */
};

size_t buddies_slot_bytes(size_t bytes);
size_t buddies_cost_bytes(size_t bytes, unsigned max_buddies);
int64_t buddies_place(struct pool *pool, size_t bytes, unsigned max_buddies);
void buddies_remove(struct pool *pool, uint64_t offset, size_t bytes);
