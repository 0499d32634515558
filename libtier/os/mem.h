/*
 * Private memory: never managed, never from malloc, and so usable while serving a fault.
 * Everything comes zero-filled, or NULL. Sizes are given again on release.
 */
#pragma once

#include "os/base.h"

/* Address space that costs nothing until touched, without huge pages. Not counted as metadata. */
void *mem_map(size_t bytes);
void *mem_map_aligned(size_t bytes, size_t alignment);
void mem_unmap(void *start, size_t bytes);

/* Whether mem_map() gave out this address, and the next page below `end` for which that differs. */
bool mem_is_ours(uintptr_t addr);
uintptr_t mem_next_boundary(uintptr_t addr, uintptr_t end);

/* While the program has mlockall(MCL_FUTURE) in force, which would fill all that we map. */
void mem_note_future_locks(bool on);

/* Undoes mlockall(MCL_CURRENT) for all that mem_map() has given out. */
void mem_unlock_all(void);

/* Gives the frames of whole pages back to the kernel. They read as zeros afterwards. */
int mem_discard(void *start, size_t bytes);

/* A block of up to this size stays readable after it is freed. */
#define MEM_SMALL_BYTES (16 * KIB)

/* Metadata, aligned to 16 bytes. */
void *mem_alloc(size_t bytes);
void mem_free(void *block, size_t bytes);

/* Replaces `block` with a larger copy. On failure `block` stays valid. */
void *mem_grow(void *block, size_t old_bytes, size_t new_bytes);

/* For metadata in memory from mem_map(), as it is touched; negative when it is unmapped. */
void mem_count_metadata(int64_t bytes);

/* That, and the bytes that mem_alloc() holds, with its free lists. */
size_t mem_metadata_bytes(void);

/* Taken last and released first around a fork. */
void mem_before_fork(void);
void mem_after_fork(void);
