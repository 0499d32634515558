/*
 * The states of a page, and the transitions between them.
 *
 *   state      frame    access   copy          meaning
 *   FOREIGN    -        open     -             not ours to tier
 *   EMPTY      unknown  open     -             the kernel's to fill; a residency scan finds out
 *   GATED      unknown  faults   -             as EMPTY, but its first use waits for room
 *   MAPPED     yes      open     -             in a `ram` tier
 *   STALE      yes      open     may differ    as MAPPED, and worth comparing with its copy
 *   SHADOWED   yes      read     equal         unchanged since it came from a slower tier
 *   WATCHED    hidden   faults   may differ    the next access is reported; it may have no copy
 *   MOVING     yes      read     as before     in a transaction; a write aborts it
 *   STORED     no       faults   yes           in a compressed tier
 *
 * "Unknown" is never treated as "none": such a page may be swapped out or just written, so only the
 * program's own request discards it.
 *
 * A SHADOWED page goes back to its copy without being read. So it is installed and protected in one
 * step, and wherever its write protection may have lapsed, it becomes STALE. A WATCHED page keeps a
 * copy in a `ram` tier only if the two are equal.
 */
#pragma once

#include "os/base.h"

enum page_state {
    PAGE_FOREIGN,
    PAGE_EMPTY,
    PAGE_GATED,
    PAGE_MAPPED,
    PAGE_STALE,
    PAGE_SHADOWED,
    PAGE_WATCHED,
    PAGE_MOVING,
    PAGE_STORED,
    PAGE_STATES
};

/* Sets of states. */
enum {
    IS_FOREIGN = 1 << PAGE_FOREIGN,
    IS_EMPTY = 1 << PAGE_EMPTY,
    IS_GATED = 1 << PAGE_GATED,
    IS_MAPPED = 1 << PAGE_MAPPED,
    IS_STALE = 1 << PAGE_STALE,
    IS_SHADOWED = 1 << PAGE_SHADOWED,
    IS_WATCHED = 1 << PAGE_WATCHED,
    IS_MOVING = 1 << PAGE_MOVING,
    IS_STORED = 1 << PAGE_STORED,

    IS_WRITABLE = IS_MAPPED | IS_STALE,
    IS_AT_REST = IS_WRITABLE | IS_SHADOWED, /* has its frame in place, and is not on its way */
    IS_RESIDENT = IS_AT_REST | IS_WATCHED | IS_MOVING,
    IS_IN_USE = IS_RESIDENT | IS_STORED,
    IS_MANAGED = IS_IN_USE | IS_EMPTY | IS_GATED,
    IS_UNREADABLE = IS_GATED | IS_WATCHED | IS_STORED,
    IS_READ_ONLY = IS_SHADOWED | IS_MOVING,
    IS_RESTRICTED = IS_UNREADABLE | IS_READ_ONLY,
};

static inline bool state_in(enum page_state state, unsigned states)
{
    return (states >> state) & 1;
}

/* Where a page may go next, besides staying as it is and becoming FOREIGN when it is unmapped. */
static inline unsigned page_successors(enum page_state state)
{
    static const unsigned successors[PAGE_STATES] = {
        /* mmap, or the end of an mprotect or mlock */
        [PAGE_FOREIGN] = IS_EMPTY,
        /* a cap; first use; mremap bringing a stored page here */
        [PAGE_EMPTY] = IS_GATED | IS_MAPPED | IS_STORED,
        /* a fault */
        [PAGE_GATED] = IS_EMPTY,
        /* a discard; the tracker; the mover */
        [PAGE_MAPPED] = IS_EMPTY | IS_WATCHED | IS_MOVING,
        /* a discard; the copy's reclaim; the tracker; the mover; the end of a window */
        [PAGE_STALE] = IS_EMPTY | IS_MAPPED | IS_WATCHED | IS_MOVING | IS_STORED,
        /* a write, or the copy's reclaim; a lapse of protection; the tracker; the mover */
        [PAGE_SHADOWED] = IS_MAPPED | IS_STALE | IS_WATCHED | IS_MOVING,
        /* a discard; a write; a read; the mover */
        [PAGE_WATCHED] = IS_GATED | IS_MAPPED | IS_STALE | IS_SHADOWED | IS_MOVING,
        /* an abort or a commit */
        [PAGE_MOVING] = IS_MAPPED | IS_STALE | IS_SHADOWED | IS_STORED,
        /* a discard; a miss */
        [PAGE_STORED] = IS_GATED | IS_MAPPED | IS_STALE | IS_SHADOWED,
    };

    return successors[state] | 1U << state | IS_FOREIGN;
}

struct page {
    enum page_state state;
    unsigned tier;      /* 0 unless in use */
    unsigned copy_tier; /* of its shadow or, if STORED, its own; 0 for none */
    uint64_t handle;    /* of a compressed copy */
    bool filled;        /* the handle is the word that fills the page, and no store has it */
};

/* Whether the page has a copy if its state needs one, and none if its state allows none. */
static inline bool page_is_consistent(struct page page)
{
    return state_in(page.state, IS_WATCHED | IS_MOVING) ||
           state_in(page.state, IS_STALE | IS_SHADOWED | IS_STORED) == (page.copy_tier != 0);
}

static inline bool page_has_copy_of(struct page page, struct page other)
{
    return page.copy_tier == other.copy_tier && page.handle == other.handle &&
           page.filled == other.filled;
}
