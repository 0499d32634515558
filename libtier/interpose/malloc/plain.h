/*
 * The plain heap is glibc's own. Its mappings pass no wrapper, and fork locks it after every
 * handler and frees it before any, so libtier may use it under any lock and within another malloc.
 *
 * Beside another allocator, free() must tell the two apart. This is the form for that case.
 */
#pragma once

#include "interpose/malloc/route.h"
#include "space/bytemap.h"

extern const struct allocator plain_beside_next;

/*
 * How many of its live blocks start in each page. Two allocators never share a page, and glibc's
 * smallest block takes 32 bytes, so a count fits.
 */
extern struct bytemap plain_starts __attribute__((visibility("hidden")));

static inline bool plain_owns(const void *block)
{
    return bytemap_get(&plain_starts, (uintptr_t)block, BASE_PAGE_SHIFT) != 0;
}
