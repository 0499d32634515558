/* Blocks of managed memory. Failures return NULL and set errno, as in libc. */
#pragma once

#include "heap/jemalloc.h"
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

static inline void *heap_malloc(size_t bytes)
{
    return jemalloc_own_malloc(heap_request_bytes(bytes));
}

void *heap_calloc(size_t count, size_t bytes);
void *heap_memalign(size_t alignment, size_t bytes);

/* For a block whose owner is not OWNER_NONE. It stays in its domain. A size of zero frees it. */
void *heap_realloc(void *block, size_t bytes, unsigned owner);
void heap_free(void *block, unsigned owner);

/* Sets errno if there is no block. */
void *heap_result(void *block);
