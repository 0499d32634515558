/*
 * The ranges that threads hold for system calls (see vm/hold.h).
 *
 * A holder publishes its range, then looks at the chunk's lock and its pages. A mover takes the
 * chunk's lock, then looks at the ranges. So one of them always sees the other.
 */
#pragma once

#include "space/chunk.h"

#define HOLD_RANGES 16

/* The kernel transfers no more in one call, whatever length it is given. */
#define HOLD_MOST_USED_BYTES (2048 * MIB)

/* A prime, since buffers often lie a power of two apart. The record still fits in one page. */
#define HOLD_OPEN_RANGES 443

struct holder {
    struct holder *next;
    atomic_int tid; /* 0 while the record is free */
    atomic_uint depth;
    struct hold_entry {
        atomic_uintptr_t start, end;
        const void *owner;
    } ranges[HOLD_RANGES];

    /* The thread's own: ranges that it has found open, and when. See vm/hold.c. */
    uint64_t era;
    uint64_t open[HOLD_OPEN_RANGES];
};

/* Set by holder_register(). */
extern __thread struct holder *own_holder;

/* Gives the calling thread its record, inside guard_call(). False without memory. */
bool holder_register(void);

/* Takes the held pages out of `pages`. The chunk is locked. */
void holds_exclude(const struct chunk *chunk, struct pageset *pages);

/*
 * Those of `pages` that are held. Where the engine serves the kernel's faults, a holder does not
 * look at the chunk, and the mover calls this after it has write-protected the pages. A call that
 * got hold of a frame before that is either seen here, or has ended; a later one faults.
 */
struct pageset holds_select(const struct chunk *chunk, const struct pageset *pages);

/* Calls `visit` on each held part of the range, until it returns false. */
bool holds_visit(uintptr_t start, uintptr_t end, bool (*visit)(uintptr_t start, uintptr_t end));

/* For whoever restricts pages without holds_exclude(), before it unlocks their chunk. */
void holds_invalidate(void);

/* Frees the records of threads that have ended. */
void holders_reap(void);

/* At start, and in a forked child. */
void holders_reset(void);

/* config_apply_engine() sets the first two, `sigbus` the third, and hold_table.c the last. */
extern struct hold_mode {
    atomic_bool needed;
    /*
     * False where the engine serves the kernel's faults, so that a hold only keeps pages in place.
     */
    atomic_bool opens;
    /* Unused pages may be holes too, so a hold reads each one. Set before the holds are read. */
    atomic_bool touches;
    /* Counts up before any page is restricted. */
    _Atomic uint64_t epoch;
} hold_mode;

/*
 * False where only the calls that vm/hold.h names need holds. Others then ignore their arguments.
 */
static inline bool hold_is_needed(void)
{
    return atomic_load_explicit(&hold_mode.needed, memory_order_relaxed);
}
