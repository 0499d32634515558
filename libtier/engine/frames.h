/* Reading and exchanging the frames behind pages, on any engine. */
#pragma once

#include "engine/engine.h"

/* A commit of this many keeps faults in the chunk waiting for some tens of microseconds. */
#define BATCH_PAGES 64

/* After a fork, parent and child share every frame until one of them writes. */
void frames_note_fork(void);

/*
 * Before pages are hidden, evicted or swapped, with the chunk claimed and not locked. False if this
 * kernel cannot do that safely for this program. Pages that are dropped unread need not be named.
 */
bool frames_prepare(struct chunk *chunk, const struct pageset *pages);

/* Copies up to BATCH_PAGES pages that are not hidden, and returns those that it could read. */
struct pageset frames_read(struct chunk *chunk, const struct pageset *pages, struct batch to);

/*
 * Gets new frames in `to` ready for frames_swap(), and returns the pages that have one. They are
 * write-protected. A blocking migration unmaps, copies and remaps, as the kernel's own does, where
 * it can.
 */
struct pageset frames_stage(struct chunk *chunk, const struct pageset *pages, struct batch to,
                            bool blocking);

/*
 * Those write-protected pages that differ from their shadow frames. With UFFDIO_MOVE there are
 * none, because the swap compares, once no device can write any more.
 */
struct pageset frames_unlike_shadows(struct chunk *chunk, const struct pageset *pages);

/* The rest needs the chunk's lock. */

struct swap {
    char *incoming; /* the new frames, which may be used up */
    struct spent_frames *spent;
    unsigned tier;
    bool keep_shadow; /* the old frames go to the chunk's staging area */
    bool from_shadow; /* `incoming` lies there */
    bool is_equal;    /* and is known to hold the same bytes, so nothing is read */
    bool blocking;
    bool may_stray; /* the answer: the kernel chose the frames, perhaps on another node */
};

/*
 * Replaces the frames of pages in ACCESS_READ. Those returned stay so if they keep a shadow, and
 * otherwise are open. The others keep their frames, and are still to be relaxed.
 */
struct pageset frames_swap(struct run run, struct swap *swap);

/* Like the engine's install, with the new frames on the nodes of `tier`. */
void frames_install(struct run run, const void *bytes, unsigned tier, enum access to);

/* Frees the frames that the engine's withdraw has left from `to`. */
void frames_drop_withdrawn(char *to, unsigned pages);

void frames_drop_shadows(struct run run);

/*
 * With UFFDIO_MOVE. Takes frames out of the run, to the same offsets from `to`. Leaves those that a
 * device has pinned, that are shared after a fork, or that differ from `expected` (unless NULL).
 */
struct pageset frames_take(struct run run, char *to, const char *expected);
void frames_give(struct run run, char *from);
