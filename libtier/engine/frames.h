/* Exchanging the frames behind pages, on either engine. The chunk is locked. */
#pragma once

#include "engine/engine.h"

/*
 * With UFFDIO_MOVE. Takes frames out of the run, to the same offsets from `to`. Leaves those that a
 * device has pinned, that are shared after a fork, or that differ from `expected` (unless NULL).
 */
struct pageset frames_take(struct run run, char *to, const char *expected);
void frames_give(struct run run, char *from);

/*
 * From ACCESS_READ to ACCESS_ABSENT without a look at the frames, for pages that nothing can have
 * written. Returns those that went. If frames_drop_by_move(), their frames are left at `scratch`.
 */
struct pageset frames_drop(struct chunk *chunk, const struct pageset *pages, char *scratch);
bool frames_drop_by_move(void);

/* Like the engine's install, with the new frames on the nodes of `tier`. */
void frames_install(struct run run, const void *bytes, unsigned tier, enum access to);

struct swap {
    char *incoming; /* frames of `tier` with the same contents; may be used up */
    char *scratch;  /* may receive the old frames */
    unsigned tier;
    bool keep_shadow; /* the old frames go to the chunk's staging area instead */
    bool from_shadow; /* `incoming` lies there */
    bool unfilled; /* it gets its contents only now, while the pages are unmapped. Needs UFFDIO_MOVE
                    */
};

/*
 * Replaces the frames of pages in ACCESS_COPYING. Those returned end in ACCESS_READ if they keep a
 * shadow, and otherwise in ACCESS_OPEN. The others keep their frames, and are still to be relaxed.
 */
struct pageset frames_swap(struct run run, const struct swap *swap);

void frames_drop_shadows(struct run run);
