/* What the background thread keeps for each chunk. No other thread writes it. */
#pragma once

#include "move/chunk_state.h"
#include "os/mem.h"
#include "track/history.h"

struct scan_state {
    struct chunk *next_retired;
    uint32_t scanned_pages;
    uint16_t uncleared_passes;
    uint16_t explained_pages; /* accessed bits that were read before, or set by a fault */
    bool scanned_huge, scanned_shared;
    uint8_t was_shared;     /* in either sense: by the scan, or by the family */
    _Atomic uint8_t unused; /* the share of its pages not used lately, in 255ths: 0 when new */
    struct pageset sampled; /* since the last pass */
    struct region region;
};

/* All that follows a struct chunk. */
#define CHUNK_LAYERS_BYTES                                                                         \
    (sizeof(struct engine_state) + sizeof(struct move_state) + sizeof(struct scan_state))

_Static_assert(sizeof(struct chunk) + CHUNK_LAYERS_BYTES <= MEM_SMALL_BYTES,
               "holds read chunks that may be freed");

static inline struct scan_state *scan_state(const struct chunk *chunk)
{
    return (struct scan_state *)(move_state(chunk) + 1);
}

static inline struct chunk *chunk_of_region(const struct region *region)
{
    const char *end =
        (const char *)region - offsetof(struct scan_state, region) + sizeof(struct scan_state);

    return (struct chunk *)(end - CHUNK_LAYERS_BYTES) - 1;
}
