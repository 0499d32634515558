/*
 * Whose block is this? Our jemalloc's memory comes in whole, aligned granules, so that free() can
 * tell from the address alone, without touching a page that may be cold.
 */
#pragma once

#include "heap/bytemap.h"
#include "runtime/runtime.h"

#define OWNER_GRANULE_SHIFT 21
#define OWNER_GRANULE_BYTES ((size_t)1 << OWNER_GRANULE_SHIFT)

enum {
    OWNER_NONE,      /* another allocator's */
    OWNER_UNMANAGED, /* jemalloc's arena 0, which serves threads that are ending */
    OWNER_DOMAINS,   /* plus the domain's number */
    OWNER_DEFAULT = OWNER_DOMAINS + DEFAULT_DOMAIN,
};

extern struct bytemap owner_map __attribute__((visibility("hidden")));

static inline unsigned owner_of(const void *block)
{
    return bytemap_get(&owner_map, (uintptr_t)block, OWNER_GRANULE_SHIFT);
}

/* Ranges are whole granules. Release one before unmapping it: the address may be reused at once. */
bool owner_claim(void *start, size_t bytes, unsigned owner);
void owner_release(void *start, size_t bytes);
void owner_release_all(unsigned owner);
