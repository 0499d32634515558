/* The default domain's blocks, and what is done to a block of any domain. */
#include "heap/heap.h"

#include <errno.h>
#include <stdlib.h>

#include <string.h>
#include <tier.h>

#include "heap/arena.h"
#include "heap/dead_blocks.h"
#include "os/sys.h"
#include "os/thread.h"

static __thread bool thread_bound;

static atomic_bool has_started;

static long bind_guarded(const struct call *call)
{
    (void)call;
    return arena_bind_thread();
}

/* jemalloc's start needs more stack than the smallest thread has. */
bool heap_prepare_thread(void)
{
    if (!thread_bound && guard_call(bind_guarded, (struct call){0}))
        has_started = thread_bound = true;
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
    if (total_bytes >= LARGE_BLOCK_BYTES)
        return heap_memalign(HEAP_MIN_BYTES, total_bytes);
    return jemalloc_own_calloc(1, heap_request_bytes(total_bytes));
}

void *heap_memalign(size_t alignment, size_t bytes)
{
    int flags = MALLOCX_LG_ALIGN(__builtin_ctzl(alignment));

    if (bytes >= LARGE_BLOCK_BYTES)
        return heap_result(large_allocate(bytes, alignment));
    return heap_result(jemalloc_own_mallocx(heap_request_bytes(bytes), flags));
}

size_t heap_block_bytes(const void *block, unsigned owner)
{
    return owner == OWNER_LARGE ? large_block_bytes(block) : jemalloc_own_malloc_usable_size(block);
}

static void *resize_by_copy(void *block, size_t bytes, unsigned owner)
{
    void *copy = heap_malloc(bytes);

    if (copy) {
        memcpy(copy, block, min_u64(bytes, heap_block_bytes(block, owner)));
        heap_free(block, owner);
    }
    return copy;
}

void *heap_realloc(void *block, size_t bytes, unsigned owner)
{
    void *resized;

    if (bytes == 0) {
        heap_free(block, owner);
        return NULL;
    }
    bytes = heap_request_bytes(bytes);
    if (owner != OWNER_DEFAULT && owner != OWNER_LARGE)
        return heap_result(jemalloc_own_rallocx(block, bytes, arena_flags(owner)));
    if (owner == OWNER_LARGE && (resized = large_resize(block, bytes)))
        return resized;
    if (!heap_prepare_thread())
        return heap_result(NULL);
    if (owner == OWNER_LARGE || bytes >= LARGE_BLOCK_BYTES)
        return resize_by_copy(block, bytes, owner);
    return heap_result(jemalloc_own_realloc(block, bytes));
}

void heap_free(void *block, unsigned owner)
{
    if (owner == OWNER_LARGE)
        large_free(block);
    else if (owner != OWNER_DEFAULT)
        jemalloc_own_dallocx(block, MALLOCX_TCACHE_NONE);
    else if (!cold_mark_get(block) || !dead_blocks_take(HEAP_PRIVATE, block))
        jemalloc_own_free(block);
}

static size_t statistic(const char *name)
{
    size_t value = 0;

    jemalloc_own_mallctl(name, &value, &(size_t){sizeof(value)}, NULL, 0);
    return value;
}

/* Blocks in the caller's cache would count as in use, and keep their pages. */
static bool refresh_statistics(void)
{
    if (!has_started || !heap_prepare_thread())
        return false;
    jemalloc_own_mallctl("thread.tcache.flush", NULL, NULL, NULL, 0);
    return jemalloc_own_mallctl("epoch", NULL, NULL, &(uint64_t){1}, sizeof(uint64_t)) == 0;
}

#define QUOTE(text) #text
#define OF_ARENAS(number, before, after) before QUOTE(number) after
#define OF_ALL_ARENAS(before, after) OF_ARENAS(MALLCTL_ARENAS_ALL, before, after)

bool heap_trim(void)
{
    bool any = refresh_statistics() && statistic(OF_ALL_ARENAS("stats.arenas.", ".pdirty"));

    return any && jemalloc_own_mallctl(OF_ALL_ARENAS("arena.", ".purge"), NULL, NULL, NULL, 0) == 0;
}

struct heap_use heap_measure(void)
{
    struct heap_use use = {0};

    large_totals(&use.large_blocks, &use.large_bytes);
    if (!refresh_statistics())
        return use;
    use.arena_bytes =
        statistic("stats.active") +
        statistic(OF_ALL_ARENAS("stats.arenas.", ".pdirty")) * statistic("arenas.page");
    use.used_bytes = excess_u64(statistic("stats.allocated"), dead_blocks_bytes(HEAP_PRIVATE));
    return use;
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
