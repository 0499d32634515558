#include "interpose/malloc/shared.h"

#include <malloc.h>
#include <stdlib.h>

#include "heap/heap.h"
#include "interpose/wrap.h"

/* The thread's cache would give a freed block of this arena to the program's data. */
static int arena_flags;

static bool is_programs(const void *block)
{
    return owner_of(block) != OWNER_NONE || hold_is_managed(block);
}

/* What jemalloc maps meanwhile is not managed. */
static void *allocate(void *block, size_t bytes, int flags)
{
    bytes = max_u64(bytes, 1);
    thread_inside++;
    block = block ? NEXT(rallocx)(block, bytes, flags) : NEXT(mallocx)(bytes, flags);
    thread_inside--;
    if (block && !*owner_hint(block))
        *owner_hint(block) = true;
    return heap_result(block);
}

static void *arena_malloc(size_t bytes)
{
    return allocate(NULL, bytes, arena_flags);
}

static void *arena_calloc(size_t count, size_t bytes)
{
    if (__builtin_mul_overflow(count, bytes, &bytes))
        return heap_result(NULL);
    return allocate(NULL, bytes, arena_flags | MALLOCX_ZERO);
}

static void arena_free(void *block)
{
    if (is_programs(block))
        free(block);
    else
        NEXT(dallocx)(block, MALLOCX_TCACHE_NONE);
}

static void *arena_realloc(void *block, size_t bytes)
{
    /* NOLINTNEXTLINE(clang-analyzer-optin.portability.UnixAPI): the caller asked for 0 bytes. */
    return is_programs(block) || !bytes ? realloc(block, bytes)
                                        : allocate(block, bytes, arena_flags);
}

/* The block is the program's from now on, and so it may go to one of the program's arenas. */
static void *realloc_uncached(void *block, size_t bytes)
{
    return bytes ? heap_result(NEXT(rallocx)(block, bytes, MALLOCX_TCACHE_NONE))
                 : route.next.realloc(block, 0);
}

static size_t usable_size(void *block)
{
    return route.next.usable_size(block);
}

const struct allocator *shared_origin(const void *block)
{
    static const struct allocator uncached = {
        .realloc = realloc_uncached, .free = arena_free, .usable_size = usable_size};

    return arena_flags && *owner_hint(block) && !is_programs(block) ? &uncached : &route.next;
}

static bool create_arena(void)
{
    unsigned arena = 0;
    bool created;

    if (!image_holds(&route.next_image, NEXT(mallctl)))
        return false;
    thread_inside++;
    created = NEXT(mallctl)("arenas.create", &arena, &(size_t){sizeof(arena)}, NULL, 0) == 0;
    thread_inside--;
    arena_flags = created ? MALLOCX_ARENA(arena) | MALLOCX_TCACHE_NONE : 0;
    return created;
}

struct allocator shared_allocator_for_libc(void)
{
    if (create_arena())
        return (struct allocator){.malloc = arena_malloc,
                                  .calloc = arena_calloc,
                                  .realloc = arena_realloc,
                                  .free = arena_free};
    return (struct allocator){
        .malloc = route.next.malloc, .calloc = route.next.calloc, .realloc = realloc, .free = free};
}
