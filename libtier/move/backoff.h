/* Pages that are left alone for a number of passes, which doubles while the trouble lasts. */
#pragma once

#include "os/pageset.h"

struct backoff {
    struct pageset pages;
    uint16_t passes_left;
    uint16_t calm_passes;
    uint8_t streak;
};

/* The first back-off lasts 2 to this power of passes. Writes end soon, and random data stays so. */
enum backoff_cause {
    BACKOFF_BUSY = 1,
    BACKOFF_INCOMPRESSIBLE = 6
};

void backoff_add(struct backoff *backoff, unsigned page, enum backoff_cause cause);

/* Once in each pass. True if the pages are free again. */
bool backoff_tick(struct backoff *backoff);
