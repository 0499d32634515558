/*
 * Whose block is this? Our jemalloc's memory comes in whole, aligned granules, so that free() can
 * tell from the address alone, without touching a page that may be cold.
 */
#pragma once

#include "space/bytemap.h"

#define OWNER_GRANULE_SHIFT 21
#define OWNER_GRANULE_BYTES ((size_t)1 << OWNER_GRANULE_SHIFT)

enum {
    OWNER_NONE,      /* another allocator's */
    OWNER_UNMANAGED, /* jemalloc's arena 0, which serves threads that are ending */
    OWNER_LARGE,     /* the first granule of a block of large.h */
    OWNER_DOMAINS,   /* plus the domain's number */
    OWNER_DEFAULT = OWNER_DOMAINS + DEFAULT_DOMAIN,
};

/* Written only by the functions below. */
extern struct bytemap owner_map __attribute__((visibility("hidden")));

static inline unsigned owner_of(const void *block)
{
    return bytemap_get(&owner_map, (uintptr_t)block, OWNER_GRANULE_SHIFT);
}

/*
 * A summary that stays in the cache. A granule whose entry is false has never held a block that
 * libtier handed out, and so a block there needs no look-up.
 */
#define OWNER_HINTS 1024
extern atomic_bool owner_hints[OWNER_HINTS] __attribute__((visibility("hidden")));

static inline atomic_bool *owner_hint(const void *block)
{
    return &owner_hints[((uintptr_t)block >> OWNER_GRANULE_SHIFT) % OWNER_HINTS];
}

/* Ranges are whole granules. Release one before unmapping it: the address may be reused at once. */
bool owner_claim(void *start, size_t bytes, unsigned owner);
void owner_release(void *start, size_t bytes);
void owner_release_all(unsigned owner);
