/*
 * How long use lasts. Thrashing is promotion that is not followed by use, so `auto` learns how many
 * epochs a group must have been busy before more are likely. It learns that from every region,
 * promoted or not, and so it notices when locality returns without having to try.
 */
#pragma once

#include "os/base.h"

#define BURST_MAX_EPOCHS 16

/* Pages whose group had been busy for so many epochs, and those for which that was the end. */
struct bursts {
    float reached_pages[BURST_MAX_EPOCHS];
    float ended_pages[BURST_MAX_EPOCHS];
};

/* One region's step from `before` busy epochs to `now`. */
void bursts_note(struct bursts *bursts, unsigned before_epochs, unsigned now_epochs,
                 unsigned pages);

/* Ends the epoch. Returns how long a group must have been busy for a promotion to be likely to pay.
 */
unsigned bursts_patience_epochs(struct bursts *bursts);
