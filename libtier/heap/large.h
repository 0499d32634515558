/*
 * A large block of the default domain is a mapping of its own, as it is in glibc. jemalloc would
 * round its size up by as much as a quarter, and could grow it only by copying.
 */
#pragma once

#include "os/base.h"

#define LARGE_BLOCK_BYTES (8 * MIB)

/* The block is zeroed. `alignment` is a power of two. These return NULL without memory. */
void *large_allocate(size_t bytes, size_t alignment);

/* Keeps the pages, compressed ones too. The block stays valid if this fails. */
void *large_resize(void *block, size_t bytes);

void large_free(void *block);
size_t large_block_bytes(const void *block);

void large_totals(size_t *blocks, size_t *bytes);
