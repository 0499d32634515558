/* Pages that are left alone for a number of passes, which doubles while the trouble lasts. */
#pragma once

#include "os/pageset.h"

struct backoff {
    struct pageset pages;
    uint16_t passes_left;
    uint8_t streak;
    uint8_t calm_passes;
};

void backoff_add(struct backoff *backoff, unsigned page);

/* Once in each pass. True if the pages are free again. */
bool backoff_tick(struct backoff *backoff);
