#include "interpose/malloc/plain.h"

#include <errno.h>
#include <string.h>

#include "heap/owner.h"

struct bytemap plain_starts;

static void *record(void *block)
{
    atomic_uchar *count =
        block ? bytemap_make(&plain_starts, (uintptr_t)block, BASE_PAGE_SHIFT) : NULL;

    if (count) {
        ++*count;
        if (!*owner_hint(block))
            *owner_hint(block) = true;
        return block;
    }
    if (block) {
        route.glibc.free(block);
        errno = ENOMEM;
    }
    return NULL;
}

static void *plain_malloc(size_t bytes)
{
    return record(route.glibc.malloc(bytes));
}

static void *plain_calloc(size_t count, size_t bytes)
{
    return record(route.glibc.calloc(count, bytes));
}

static void plain_free(void *block)
{
    --*bytemap_find(&plain_starts, (uintptr_t)block, BASE_PAGE_SHIFT);
    route.glibc.free(block);
}

static size_t plain_usable_size(void *block)
{
    return route.glibc.usable_size(block);
}

/* glibc's realloc could move the block to a place that there is no memory left to record. */
static void *plain_realloc(void *block, size_t bytes)
{
    size_t old_bytes = plain_usable_size(block);
    void *moved = NULL;

    if (bytes <= old_bytes && bytes > old_bytes / 2)
        return block;
    if (bytes) {
        moved = plain_malloc(bytes);
        if (!moved)
            return NULL;
        memcpy(moved, block, min_u64(bytes, old_bytes));
    }
    plain_free(block);
    return moved;
}

static void *plain_memalign(size_t alignment, size_t bytes)
{
    return record(route.glibc.memalign(alignment, bytes));
}

static void *plain_aligned_alloc(size_t alignment, size_t bytes)
{
    return record(route.glibc.aligned_alloc(alignment, bytes));
}

static int plain_posix_memalign(void **block, size_t alignment, size_t bytes)
{
    void *made = NULL;
    int error = route.glibc.posix_memalign(&made, alignment, bytes);

    if (error)
        return error;
    if (!record(made))
        return ENOMEM;
    *block = made;
    return 0;
}

const struct allocator plain_beside_next = {
    .malloc = plain_malloc,
    .calloc = plain_calloc,
    .realloc = plain_realloc,
    .free = plain_free,
    .memalign = plain_memalign,
    .aligned_alloc = plain_aligned_alloc,
    .posix_memalign = plain_posix_memalign,
    .usable_size = plain_usable_size,
};
