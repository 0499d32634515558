#include "heap/owner.h"

#include <limits.h>

_Static_assert(OWNER_DOMAINS + MAX_DOMAINS <= UCHAR_MAX, "an owner fits a byte");

struct bytemap owner_map;
HOT_DATA atomic_bool owner_hints[OWNER_HINTS];

bool owner_claim(void *start, size_t bytes, unsigned owner)
{
    for (size_t at = 0; at < bytes; at += OWNER_GRANULE_BYTES) {
        atomic_uchar *byte = bytemap_make(&owner_map, (uintptr_t)start + at, OWNER_GRANULE_SHIFT);

        if (!byte) {
            owner_release(start, at);
            return false;
        }
        *owner_hint((char *)start + at) = true;
        atomic_store_explicit(byte, (unsigned char)owner, memory_order_release);
    }
    return true;
}

void owner_release(void *start, size_t bytes)
{
    for (size_t at = 0; at < bytes; at += OWNER_GRANULE_BYTES) {
        atomic_uchar *byte = bytemap_find(&owner_map, (uintptr_t)start + at, OWNER_GRANULE_SHIFT);

        if (byte)
            atomic_store_explicit(byte, OWNER_NONE, memory_order_release);
    }
}

void owner_release_all(unsigned owner)
{
    bytemap_erase(&owner_map, owner, OWNER_GRANULE_SHIFT);
}
