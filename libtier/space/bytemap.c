#include "space/bytemap.h"

#include "os/mem.h"

atomic_uchar *bytemap_make(struct bytemap *map, uintptr_t addr, unsigned shift)
{
    atomic_uchar *byte = bytemap_find(map, addr, shift);
    atomic_uchar *none = NULL;
    atomic_uchar *leaf;

    if (byte || addr >> BYTEMAP_LEAF_SHIFT >= BYTEMAP_LEAVES)
        return byte;
    leaf = mem_map(bytemap_leaf_bytes(shift));
    if (!leaf)
        return NULL;
    if (!atomic_compare_exchange_strong(&map->leaves[addr >> BYTEMAP_LEAF_SHIFT], &none, leaf))
        mem_unmap(leaf, bytemap_leaf_bytes(shift));
    return bytemap_find(map, addr, shift);
}

void bytemap_erase(struct bytemap *map, unsigned value, unsigned shift)
{
    for (size_t index = 0; index < BYTEMAP_LEAVES; index++) {
        atomic_uchar *leaf = map->leaves[index];

        for (size_t at = 0; leaf && at < bytemap_leaf_bytes(shift); at++)
            if (leaf[at] == value)
                leaf[at] = 0;
    }
}
