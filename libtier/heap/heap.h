/* Blocks of managed memory. Failures return NULL and set errno, as in libc. */
#pragma once

#include "heap/jemalloc.h"
#include "heap/large.h"
#include "heap/owner.h"

/* glibc aligns every block to this. jemalloc does so for blocks at least as large. */
#define HEAP_MIN_BYTES 16

static inline size_t heap_request_bytes(size_t bytes)
{
    return bytes < HEAP_MIN_BYTES ? HEAP_MIN_BYTES : bytes;
}

static inline bool heap_is_alignment(size_t alignment)
{
    return alignment && (alignment & (alignment - 1)) == 0;
}

/* Must have succeeded on the calling thread before the next three. Keeps errno. */
bool heap_prepare_thread(void);

void *heap_calloc(size_t count, size_t bytes);
void *heap_memalign(size_t alignment, size_t bytes);

static inline void *heap_malloc(size_t bytes)
{
    if (__builtin_expect(bytes >= LARGE_BLOCK_BYTES, 0))
        return heap_memalign(HEAP_MIN_BYTES, bytes);
    return jemalloc_own_malloc(heap_request_bytes(bytes));
}

/* For a block whose owner is not OWNER_NONE. It stays in its domain. A size of zero frees it. */
void *heap_realloc(void *block, size_t bytes, unsigned owner);
void heap_free(void *block, unsigned owner);

size_t heap_block_bytes(const void *block, unsigned owner);

/* Gives the kernel the pages of freed blocks. Returns whether there were any. */
bool heap_trim(void);

/* All zeroes if no block has been allocated. */
struct heap_use {
    size_t arena_bytes, used_bytes; /* of the blocks that are not large */
    size_t large_blocks, large_bytes;
};

struct heap_use heap_measure(void);

/* Sets errno if there is no block. */
void *heap_result(void *block);
