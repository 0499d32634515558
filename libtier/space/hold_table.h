/*
 * The ranges that threads hold for system calls (see vm/hold.h).
 *
 * A holder publishes its range, then looks at the chunk's lock and its pages. A mover takes the
 * chunk's lock, then looks at the ranges. So one of them always sees the other.
 */
#pragma once

#include "space/chunk.h"

#define HOLD_RANGES 16

struct holder {
    struct holder *next;
    atomic_int tid; /* 0 while the record is free */
    atomic_uint depth;
    struct hold_entry {
        atomic_uintptr_t start, end;
        const void *owner;
    } ranges[HOLD_RANGES];
};

extern __thread struct holder *own_holder;

/* Gives the calling thread its record, inside guard_call(). False without memory. */
bool holder_register(void);

/* Takes the held pages out of `pages`. The chunk is locked. */
void holds_exclude(const struct chunk *chunk, struct pageset *pages);

/* Frees the records of threads that have ended. */
void holders_reap(void);

/* At start, and in a forked child. */
void holders_reset(void);

extern struct hold_mode {
    atomic_bool needed;
    /* False where the engine serves the kernel's faults, so that a hold only keeps pages in place.
     */
    atomic_bool opens;
} hold_mode;

/* False where the engine is exact without holds. A wrapper then need not look at its arguments. */
static inline bool hold_is_needed(void)
{
    return atomic_load_explicit(&hold_mode.needed, memory_order_relaxed);
}
