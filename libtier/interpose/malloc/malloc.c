/* The malloc family. route.h says which allocator serves whom. */
#include <errno.h>
#include <malloc.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "heap/dead_blocks.h"
#include "heap/heap.h"
#include "interpose/malloc/plain.h"
#include "interpose/malloc/shared.h"
#include "interpose/next.h"
#include "os/sys.h"
#include "os/thread.h"

#define CALLER __builtin_return_address(0)

/* One becomes 1 when the thread's allocator is known. Comparing then tests thread_inside too. */
static __thread unsigned thread_on_heap, thread_on_next;

static inline bool is_for(unsigned thread_on, const void *caller)
{
    return __builtin_expect(thread_inside < thread_on && !route_caller_is_system(caller), 1);
}

/* The allocator for a new block; NULL stands for our heap. */
static const struct allocator *choose(const void *caller)
{
    route_need();
    if (thread_inside || (route.manages_heap && route_caller_is_system(caller)))
        return route.next_is_glibc ? &route.next : &plain_beside_next;
    if (thread_on_next || !route.manages_heap || !route.next_is_glibc) {
        thread_on_next = 1;
        return &route.next;
    }
    if (!route.heap_open)
        return &route.next;
    *(heap_prepare_thread() ? &thread_on_heap : &thread_on_next) = 1;
    return thread_on_heap ? NULL : &route.next;
}

/* Our heap maps in larger steps than glibc's. So glibc is asked too before a request is refused. */
static inline void *malloc_on_heap(size_t bytes)
{
    void *block = heap_malloc(bytes);

    return __builtin_expect(block != NULL, 1) ? block : route.next.malloc(bytes);
}

static void *realloc_on_heap(void *block, size_t bytes, unsigned owner)
{
    void *moved = heap_realloc(block, bytes, owner);

    if (moved || !bytes || owner > OWNER_DEFAULT)
        return moved;
    route_need();
    moved = route.next.malloc(bytes);
    if (moved) {
        memcpy(moved, block, min_u64(bytes, heap_block_bytes(block, owner)));
        heap_free(block, owner);
    }
    return moved;
}

/* The allocator of a block that is not from our heap. */
static inline const struct allocator *origin(const void *block)
{
    route_need();
    return plain_owns(block) ? &plain_beside_next : shared_origin(block);
}

static inline bool is_surely_of_next(const void *block)
{
    return !*owner_hint(block) && route.known;
}

/* Kept out of line, so that its callers need no stack frame. */
__attribute__((noinline)) static void *malloc_by_route(size_t bytes, const void *caller)
{
    const struct allocator *other = choose(caller);

    return other ? other->malloc(bytes) : malloc_on_heap(bytes);
}

__attribute__((noinline)) static void free_by_route(void *block)
{
    unsigned owner = owner_of(block);

    if (owner != OWNER_NONE) {
        heap_free(block, owner);
    } else if (block) {
        const struct allocator *other = origin(block);

        if (other != &route.next || !cold_mark_get(block) || !dead_blocks_take(HEAP_SHARED, block))
            other->free(block);
    }
}

EXPORT HOT_CODE void *malloc(size_t size)
{
    if (is_for(thread_on_heap, CALLER))
        return malloc_on_heap(size);
    return is_for(thread_on_next, CALLER) ? route.next.malloc(size) : malloc_by_route(size, CALLER);
}

EXPORT HOT_CODE void free(void *ptr)
{
    if (__builtin_expect(!cold_mark_get(ptr), 1)) {
        if (is_surely_of_next(ptr)) {
            route.next.free(ptr);
            return;
        }
        if (__builtin_expect(owner_of(ptr) == OWNER_DEFAULT, 1)) {
            jemalloc_own_free(ptr);
            return;
        }
    }
    free_by_route(ptr);
}

/* Old programs call this. glibc's would be given a block of our heap. */
EXPORT void cfree(void *ptr);

void cfree(void *ptr)
{
    free_by_route(ptr);
}

EXPORT void *calloc(size_t nmemb, size_t size)
{
    const struct allocator *other = is_for(thread_on_heap, CALLER) ? NULL : choose(CALLER);
    void *block = other ? NULL : heap_calloc(nmemb, size);

    return block ? block : (other ? other : &route.next)->calloc(nmemb, size);
}

/* A block stays with its allocator, whoever resizes it. */
EXPORT void *realloc(void *ptr, size_t size)
{
    unsigned owner = owner_of(ptr);

    if (!ptr)
        return malloc_by_route(size, CALLER);
    return owner == OWNER_NONE ? origin(ptr)->realloc(ptr, size)
                               : realloc_on_heap(ptr, size, owner);
}

EXPORT HOT_CODE size_t malloc_usable_size(void *ptr)
{
    if (ptr && is_surely_of_next(ptr))
        return route.next.usable_size(ptr);
    if (owner_of(ptr) != OWNER_NONE)
        return heap_block_bytes(ptr, owner_of(ptr));
    return ptr ? origin(ptr)->usable_size(ptr) : 0;
}

/*
 * A block from our heap, or else NULL and the allocator to ask. What an odd alignment means differs
 * between releases of glibc, so it is left to decide.
 */
static void *try_aligned(size_t alignment, size_t bytes, const void *caller,
                         const struct allocator **other)
{
    const struct allocator *chosen = choose(caller);

    *other = chosen ? chosen : &route.next;
    return !chosen && heap_is_alignment(alignment) ? heap_memalign(alignment, bytes) : NULL;
}

static void *memalign_by_route(size_t alignment, size_t bytes, const void *caller)
{
    const struct allocator *other;
    void *block = try_aligned(alignment, bytes, caller, &other);

    return block ? block : other->memalign(alignment, bytes);
}

EXPORT void *memalign(size_t alignment, size_t size)
{
    return memalign_by_route(alignment, size, CALLER);
}

EXPORT void *aligned_alloc(size_t alignment, size_t size)
{
    const struct allocator *other;
    void *block = try_aligned(alignment, size, CALLER, &other);

    return block ? block : other->aligned_alloc(alignment, size);
}

EXPORT int posix_memalign(void **memptr, size_t alignment, size_t size)
{
    const struct allocator *other;
    void *block = try_aligned(alignment < sizeof(void *) ? 0 : alignment, size, CALLER, &other);

    if (!block)
        return other->posix_memalign(memptr, alignment, size);
    *memptr = block;
    return 0;
}

EXPORT void *valloc(size_t size)
{
    return memalign_by_route(sys_page_bytes(), size, CALLER);
}

EXPORT void *pvalloc(size_t size)
{
    size_t whole_bytes = align_up(size, sys_page_bytes());

    if (whole_bytes < size)
        return heap_result(NULL);
    return memalign_by_route(sys_page_bytes(), whole_bytes, CALLER);
}

/*
 * An allocator that prefers the program break, as tcmalloc does, turns to mmap when refused. Its
 * heap is then managed, and it cannot race with the plain heap for the break.
 */
EXPORT void *sbrk(intptr_t delta)
{
    route_need();
    if (delta <= 0 || route.next_is_glibc || !route.manages_heap ||
        !image_holds(&route.next_image, CALLER))
        return NEXT(sbrk)(delta);
    errno = ENOMEM;
    return (void *)-1;
}
