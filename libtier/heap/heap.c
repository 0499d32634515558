/* The default domain's blocks, and what is done to a block of any domain. */
#include "heap/heap.h"

#include <errno.h>
#include <stdlib.h>

#include <tier.h>

#include "heap/arena.h"
#include "heap/holes.h"

static __thread bool thread_bound;

bool heap_prepare_thread(void)
{
    if (!thread_bound)
        thread_bound = arena_bind_thread();
    return thread_bound;
}

void *heap_result(void *block)
{
    if (!block)
        errno = ENOMEM;
    return block;
}

void *heap_calloc(size_t count, size_t bytes)
{
    size_t total_bytes;

    if (__builtin_mul_overflow(count, bytes, &total_bytes))
        return heap_result(NULL);
    return jemalloc_own_calloc(1, heap_request_bytes(total_bytes));
}

void *heap_memalign(size_t alignment, size_t bytes)
{
    int flags = MALLOCX_LG_ALIGN(__builtin_ctzl(alignment));

    return heap_result(jemalloc_own_mallocx(heap_request_bytes(bytes), flags));
}

void *heap_realloc(void *block, size_t bytes, unsigned owner)
{
    if (bytes == 0) {
        heap_free(block, owner);
        return NULL;
    }
    bytes = heap_request_bytes(bytes);
    if (owner != OWNER_DEFAULT)
        return heap_result(jemalloc_own_rallocx(block, bytes, arena_flags(owner)));
    return heap_result(heap_prepare_thread() ? jemalloc_own_realloc(block, bytes) : NULL);
}

void heap_free(void *block, unsigned owner)
{
    if (owner != OWNER_DEFAULT)
        jemalloc_own_dallocx(block, MALLOCX_TCACHE_NONE);
    else if (!cold_mark_get(block) || !holes_take(HEAP_PRIVATE, block))
        jemalloc_own_free(block);
}

void *tier_malloc(size_t size)
{
    return heap_prepare_thread() ? heap_malloc(size) : heap_result(NULL);
}

void *tier_calloc(size_t count, size_t size)
{
    return heap_prepare_thread() ? heap_calloc(count, size) : heap_result(NULL);
}

void *tier_aligned_alloc(size_t alignment, size_t size)
{
    if (!heap_is_alignment(alignment)) {
        errno = EINVAL;
        return NULL;
    }
    return heap_prepare_thread() ? heap_memalign(alignment, size) : heap_result(NULL);
}

void *tier_realloc(void *ptr, size_t size)
{
    unsigned owner = owner_of(ptr);

    if (!ptr)
        return tier_malloc(size);
    return owner == OWNER_NONE ? realloc(ptr, size) : heap_realloc(ptr, size, owner);
}

void tier_free(void *ptr)
{
    unsigned owner = owner_of(ptr);

    if (owner == OWNER_NONE)
        free(ptr);
    else
        heap_free(ptr, owner);
}
