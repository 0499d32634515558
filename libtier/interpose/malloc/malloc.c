/* The malloc family. route.h says which allocator serves whom. */
#include <errno.h>
#include <malloc.h>
#include <stdlib.h>
#include <unistd.h>

#include "heap/heap.h"
#include "heap/holes.h"
#include "interpose/malloc/plain.h"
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
    if (!route.manages_heap || !route.next_is_glibc) {
        thread_on_next = 1;
        return &route.next;
    }
    if (!route.heap_open || !heap_prepare_thread())
        return &route.next;
    thread_on_heap = 1;
    return NULL;
}

/* The allocator of a block that is not from our heap. */
static inline const struct allocator *origin(const void *block)
{
    route_need();
    return plain_owns(block) ? &plain_beside_next : &route.next;
}

static inline bool is_surely_of_next(const void *block)
{
    return !*owner_hint(block) && route.known;
}

/* Kept out of line, so that its callers need no stack frame. */
__attribute__((noinline)) static void *malloc_by_route(size_t bytes, const void *caller)
{
    const struct allocator *other = choose(caller);

    return other ? other->malloc(bytes) : heap_malloc(bytes);
}

__attribute__((noinline)) static void free_by_route(void *block)
{
    unsigned owner = owner_of(block);

    if (owner != OWNER_NONE) {
        heap_free(block, owner);
    } else if (block) {
        const struct allocator *other = origin(block);

        if (other != &route.next || !cold_mark_get(block) || !holes_take(HEAP_SHARED, block))
            other->free(block);
    }
}

EXPORT HOT_CODE void *malloc(size_t size)
{
    if (is_for(thread_on_heap, CALLER))
        return heap_malloc(size);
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

EXPORT void *calloc(size_t nmemb, size_t size)
{
    const struct allocator *other = is_for(thread_on_heap, CALLER) ? NULL : choose(CALLER);

    return other ? other->calloc(nmemb, size) : heap_calloc(nmemb, size);
}

/* A block stays with its allocator, whoever resizes it. */
EXPORT void *realloc(void *ptr, size_t size)
{
    unsigned owner = owner_of(ptr);

    if (!ptr)
        return malloc_by_route(size, CALLER);
    return owner == OWNER_NONE ? origin(ptr)->realloc(ptr, size) : heap_realloc(ptr, size, owner);
}

EXPORT HOT_CODE size_t malloc_usable_size(void *ptr)
{
    if (ptr && is_surely_of_next(ptr))
        return route.next.usable_size(ptr);
    if (owner_of(ptr) != OWNER_NONE)
        return jemalloc_own_malloc_usable_size(ptr);
    return ptr ? origin(ptr)->usable_size(ptr) : 0;
}

/* What an odd alignment means differs between releases of glibc, so it is left to decide. */
static const struct allocator *choose_aligned(size_t alignment, const void *caller)
{
    const struct allocator *other = choose(caller);

    return other || heap_is_alignment(alignment) ? other : &route.next;
}

static void *memalign_by_route(size_t alignment, size_t bytes, const void *caller)
{
    const struct allocator *other = choose_aligned(alignment, caller);

    return other ? other->memalign(alignment, bytes) : heap_memalign(alignment, bytes);
}

EXPORT void *memalign(size_t alignment, size_t size)
{
    return memalign_by_route(alignment, size, CALLER);
}

EXPORT void *aligned_alloc(size_t alignment, size_t size)
{
    const struct allocator *other = choose_aligned(alignment, CALLER);

    return other ? other->aligned_alloc(alignment, size) : heap_memalign(alignment, size);
}

EXPORT int posix_memalign(void **memptr, size_t alignment, size_t size)
{
    const struct allocator *other = choose_aligned(alignment, CALLER);
    void *block;

    if (other)
        return other->posix_memalign(memptr, alignment, size);
    if (alignment < sizeof(void *))
        return EINVAL;
    block = heap_memalign(alignment, size);
    if (!block)
        return ENOMEM;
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
