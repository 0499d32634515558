/*
 * One byte for each granule of the address space, zero until it is set. Readers take no lock. The
 * granule is 2^shift bytes; a map is always used with the same shift.
 */
#pragma once

#include <stdatomic.h>

#include "os/base.h"

/* A leaf covers 32 GiB. */
#define BYTEMAP_LEAF_SHIFT 35
#define BYTEMAP_LEAVES (ADDRESS_END >> BYTEMAP_LEAF_SHIFT)

struct bytemap {
    atomic_uchar *_Atomic leaves[BYTEMAP_LEAVES];
};

static inline size_t bytemap_leaf_bytes(unsigned shift)
{
    return (size_t)1 << (BYTEMAP_LEAF_SHIFT - shift);
}

/* NULL where the byte has no storage yet. */
static inline atomic_uchar *bytemap_find(struct bytemap *map, uintptr_t addr, unsigned shift)
{
    atomic_uchar *leaf;

    if (addr >> BYTEMAP_LEAF_SHIFT >= BYTEMAP_LEAVES)
        return NULL;
    leaf = atomic_load_explicit(&map->leaves[addr >> BYTEMAP_LEAF_SHIFT], memory_order_acquire);
    return leaf ? leaf + ((addr >> shift) & (bytemap_leaf_bytes(shift) - 1)) : NULL;
}

static inline unsigned bytemap_get(struct bytemap *map, uintptr_t addr, unsigned shift)
{
    atomic_uchar *byte = bytemap_find(map, addr, shift);

    return byte ? atomic_load_explicit(byte, memory_order_relaxed) : 0;
}

/* Gives the byte its storage. NULL if memory has run out. */
atomic_uchar *bytemap_make(struct bytemap *map, uintptr_t addr, unsigned shift);

/* Zeroes every byte that equals `value`. */
void bytemap_erase(struct bytemap *map, unsigned value, unsigned shift);
