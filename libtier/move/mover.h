/*
 * Carries out moves and watches, a batch at a time. The caller has claimed no chunk, and keeps this
 * one from being freed (see space/locks.h).
 */
#pragma once

#include "engine/staging.h"

/* One for each thread that moves pages. Starts as all zeroes. */
struct mover {
    char *staging;
    struct spent_frames spent; /* in its second half */
};

void mover_finish(struct mover *mover);

enum move_flag {
    MOVE_ASKED = 1 << 0, /* by the program: shadows stay, and tier 0 takes the pages past its cap */
    MOVE_IF_IDLE = 1 << 1, /* skip pages that faulted since the last pass, if they would go down */
    MOVE_RECOMPRESS = 1 << 2, /* also pages that are in the tier, but without today's dictionary */
};

struct move_result {
    unsigned moved;
    bool full; /* the tier had no room for some */
};

struct move_result mover_move(struct mover *mover, struct chunk *chunk, const struct pageset *pages,
                              unsigned tier, unsigned flags);

void mover_watch(struct chunk *chunk, const struct pageset *pages);
void mover_unwatch(struct chunk *chunk, const struct pageset *pages);
