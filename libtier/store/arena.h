/*
 * The memory under a pool: a row of equal spans, addressed by byte offset from the first.
 *
 * The row lies in extents, each one mapping and twice the size of the one before, so a pool of any
 * size takes a handful of VMAs. A page has a frame only while an object overlaps it, or briefly
 * after. Nothing but objects lies in the pages: each span has a descriptor on the side.
 *
 * The caller keeps all calls apart, except arena_address().
 */
#pragma once

#include <stdatomic.h>

#include "os/base.h"

#define ARENA_OFFSET_BITS 42
#define ARENA_FIRST_EXTENT_BITS 22
#define ARENA_EXTENTS (ARENA_OFFSET_BITS - ARENA_FIRST_EXTENT_BITS)

/* How many emptied pages wait to be used again, or to be discarded with their neighbours. */
#define ARENA_IDLE_PAGES 64

/* Spans are numbered from 1, so that zeroed memory is an empty list. */
#define NO_SPAN 0

/* Begins every descriptor. */
struct span_links {
    uint32_t next, previous;
};

struct extent {
    char *pages;
    char *descriptors;
    uint8_t *page_users; /* in the same block, after the descriptors */
};

struct arena {
    size_t span_bytes, descriptor_bytes;
    uint64_t nodes, limit_bytes;
    struct extent extents[ARENA_EXTENTS];
    uint32_t last_span; /* every span up to this one has a descriptor */
    uint32_t free_spans;
    _Atomic uint64_t resident_bytes;
    uint64_t used_bytes; /* of pages that an object overlaps */
    unsigned idle_count;
    uint32_t idle_pages[ARENA_IDLE_PAGES];
};

/* Set the first four fields of a zeroed arena to begin. `span_bytes` is a power of two. */
void arena_destroy(struct arena *arena);

/* A span whose descriptor is zeroed, or NO_SPAN without memory. */
uint32_t arena_take_span(struct arena *arena);

/* The span is on no list. Its descriptor reads as zeros but for the links. */
void arena_return_span(struct arena *arena, uint32_t span);

void *arena_descriptor(const struct arena *arena, uint32_t span);
void *arena_address(const struct arena *arena, uint64_t offset);

static inline uint64_t arena_span_offset(const struct arena *arena, uint32_t span)
{
    return (uint64_t)(span - 1) * arena->span_bytes;
}

static inline uint32_t arena_span_at(const struct arena *arena, uint64_t offset)
{
    return (uint32_t)(offset / arena->span_bytes) + 1;
}

void span_list_add(struct arena *arena, uint32_t *list, uint32_t span);
void span_list_remove(struct arena *arena, uint32_t *list, uint32_t span);

/*
 * Declares that an object, which the caller will write, overlaps these bytes. At most 254 objects
 * overlap one page. Returns false if the frames for it would exceed the limit.
 */
bool arena_occupy(struct arena *arena, uint64_t offset, size_t bytes);
void arena_vacate(struct arena *arena, uint64_t offset, size_t bytes);

/* Discards the pages that no object overlaps. */
void arena_trim(struct arena *arena);
