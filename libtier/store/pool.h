/*
 * A pool packs objects into an arena. Its type decides only where each object goes; frames and
 * limits are the arena's business. The caller keeps all calls on one pool apart.
 */
#pragma once

#include "store/arena.h"
#include "store/store.h"

/* Begins each type's own structure, which starts out zeroed. */
struct pool {
    const struct pool_type *type;
    struct arena arena;
};

struct pool_type {
    const char *name;
    size_t pool_bytes, descriptor_bytes;
    unsigned span_pages;
    unsigned max_object_eighths; /* of a page; a larger object would save too little */

    /* The space set aside for an object of this size. */
    size_t (*slot_bytes)(size_t bytes);

    /* What each costs in a pool full of such objects, with the space that none can use. */
    size_t (*cost_bytes)(size_t bytes);

    /* Returns the offset in the arena, or -ENOMEM. */
    int64_t (*place)(struct pool *pool, size_t bytes);
    void (*remove)(struct pool *pool, uint64_t offset, size_t bytes);

    /* All NULL if the type does not compact. A misplaced object should be placed afresh. */
    bool (*compact_begin)(struct pool *pool);
    bool (*is_misplaced)(struct pool *pool, uint64_t offset);
    void (*compact_end)(struct pool *pool);
};

extern const struct pool_type pool_zbud, pool_z3fold, pool_zsmalloc;

struct pool *pool_create(const struct pool_type *type, uint64_t nodes, uint64_t limit_bytes);
void pool_destroy(struct pool *pool);

size_t pool_max_object_bytes(const struct pool_type *type);

/* Returns the offset in the arena, -ENOSPC at the limit, or -ENOMEM. */
int64_t pool_alloc(struct pool *pool, size_t bytes);
void pool_free(struct pool *pool, uint64_t offset, size_t bytes);
