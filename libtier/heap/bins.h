/*
 * What jemalloc can tell about a block's bin: the slabs of one size class in one arena. This works
 * on the private jemalloc, and on the program's own if that is a shared library.
 */
#pragma once

#include <stdatomic.h>

#include "os/base.h"

struct jemalloc_calls {
    size_t (*usable_size)(void *block);
    void (*dallocx)(void *block, int flags);
    int (*mallctlnametomib)(const char *name, size_t *mib, size_t *length);
    int (*mallctlbymib)(const size_t *mib, size_t length, void *old, size_t *old_bytes, void *value,
                        size_t bytes);
};

enum heap_kind {
    HEAP_PRIVATE, /* its default domain */
    HEAP_SHARED,
    HEAP_KINDS
};

struct bin {
    enum heap_kind heap;
    unsigned arena;
    size_t block_bytes;
    size_t used_blocks; /* those in thread caches and dead blocks included */
    size_t free_blocks;
};

/* Announces the program's shared jemalloc. Call it at most once, before any block is freed. */
void bins_set_shared(const struct jemalloc_calls *calls);

/* The size of the block's class, without touching the block. 0 if the heap is not jemalloc. */
size_t bins_block_bytes(enum heap_kind heap, void *block);

/*
 * Describes the bin of a live block. Fails for a block that is in no slab, for a jemalloc older
 * than 5.3 or without statistics, and for an arena that the program made and so may destroy.
 */
bool bins_query(enum heap_kind heap, void *block, struct bin *bin);

/*
 * The program may call free() where its jemalloc holds a lock that a query needs, as in an extent
 * hook. So a query never waits. While this is set, the wrapper of pthread_mutex_lock calls
 * bins_give_up(). jemalloc gets there only for a lock that is taken, and holds no other then.
 */
extern __thread void *bins_way_out;
_Noreturn void bins_give_up(void);

/* Frees a block straight into its slab, past the thread's cache. */
void bins_free(enum heap_kind heap, void *block);
