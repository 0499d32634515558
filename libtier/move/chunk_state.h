/* What the mover and the fault path keep for each chunk, under its lock. Starts as all zeroes. */
#pragma once

#include "engine/chunk_state.h"
#include "move/backoff.h"

struct move_state {
    bool split;            /* we have broken up any huge page that it had */
    struct pageset wanted; /* by TIER_WILLNEED */
    struct backoff busy, incompressible;
    _Atomic uint16_t ahead_first, ahead_end,
        ahead_pages;               /* what the last fault got, and was to get */
    _Atomic uint64_t hidden_stamp; /* see move/waits.h */
    _Atomic uint8_t
        waits[CHUNK_PAGES]; /* see struct region; the policy reads them without the lock */

    /* See move/admission.h. */
    struct pageset earned;
    bool has_missed;
    struct {
        uint8_t count, offset; /* the offset is that of the last, and counts from 1 */
    } misses[CHUNK_PAGES];
};

static inline struct move_state *move_state(const struct chunk *chunk)
{
    return (struct move_state *)(engine_state(chunk) + 1);
}
