/* The tiers in use, and the switches that the mover obeys. */
#pragma once

#include <stdatomic.h>

#include "store/store.h"

struct tier {
    char name[TIER_NAME_BYTES];
    struct store *store; /* NULL for a `ram` tier */
    uint64_t nodes;

    /* For a `ram` tier, in frames with its shadows. UINT64_MAX for none. */
    _Atomic uint64_t limit_pages;
    _Atomic uint64_t node_limit_pages; /* the same, from what its nodes last had free */

    uint64_t limit_bytes; /* on a compressed tier's pool; 0 for none */

    _Atomic uint32_t fault_ns; /* a running mean; 0 before the first fault */
};

enum tiering_mode {
    TIERING_DORMANT, /* no thread has started yet */
    TIERING_ON,
    TIERING_OFF,     /* by request */
    TIERING_STOPPED, /* for good */
};

/* config_apply_tiers() changes the list, under the pass lock, with the world stopped. */
extern struct tiers {
    struct tier list[MAX_TIERS];
    atomic_uint count;
    atomic_uint ram_count;     /* they come first */
    atomic_bool several_nodes; /* so frames can lie on the wrong one */

    /*
     * Managed mappings prefer `fast_nodes`. That places new frames, and it keeps the kernel's NUMA
     * balancing from undoing demotions.
     */
    atomic_bool bind_mappings;
    uint64_t fast_nodes;
    atomic_bool fast_nodes_filling;

    /* On all `ram` tiers, once the cgroup or the nodes are nearly full. Otherwise UINT64_MAX. */
    _Atomic uint64_t ram_limit_pages;
    _Atomic uint64_t ram_reserved_pages; /* of those, for our own use */

    bool huge_by_default; /* mappings get huge pages without asking for them */
    atomic_bool guards;   /* stored pages are guard regions; set before the first one is stored */
    atomic_bool transactional;
    atomic_bool shadow;
    _Atomic enum tiering_mode mode; /* pages become restricted only while it is TIERING_ON */
} tiers;

static inline bool tier_is_compressed(unsigned tier)
{
    return tier >= tiers.ram_count;
}

static inline bool tier_is_on_device(unsigned tier)
{
    return tier_is_compressed(tier) && store_is_on_device(tiers.list[tier].store);
}

static inline bool tiering_is_on(void)
{
    return tiers.mode == TIERING_ON;
}
