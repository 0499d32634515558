/* Finding, making and retiring chunks. For how long a chunk stays valid, see locks.h. */
#pragma once

#include "space/chunk.h"

/* Each chunk will be followed by `layers_bytes` for the layers that build on this one. */
void directory_init(size_t layers_bytes);

struct chunk *chunk_find(uintptr_t addr);

/* The first chunk that overlaps the range, or NULL. */
struct chunk *chunk_next(uintptr_t start, uintptr_t end);

/* The same, and advances `start` to its first address in the range. */
struct chunk *chunk_next_at(uintptr_t *start, uintptr_t end);

#define for_each_chunk(name, from, to)                                                             \
    for (struct chunk * (name) = chunk_next(from, to); name;                                       \
         (name) = chunk_next((name)->start + chunk_size, to))

/* The rest needs the map lock. */

/* Finds the chunk, or makes it from the mappings. NULL without memory. */
struct chunk *chunk_obtain(uintptr_t addr);

/* Brings a locked chunk in line with mappings that were added or flagged in the range. */
void chunk_adopt(struct chunk *chunk, uintptr_t start, uintptr_t end);

/* Takes both locks of every chunk that overlaps the range. */
void chunks_lock_range(uintptr_t start, uintptr_t end);
void chunks_unlock_range(uintptr_t start, uintptr_t end);

/* Takes a chunk out of the directory. It is freed after chunks_wait_for_readers(). */
void chunk_unlink(struct chunk *chunk);
void chunk_free(struct chunk *chunk);
