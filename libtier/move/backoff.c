#include "move/backoff.h"

/* A back-off lasts up to about 17 minutes at the default interval. */
#define MAX_BACKOFF_STREAK 10

/* Being calm for as long as the last back-off resets it, but not in fewer passes than this. */
#define CALM_PASSES 32

void backoff_add(struct backoff *backoff, unsigned page, enum backoff_cause cause)
{
    if (!backoff->passes_left) {
        backoff->streak =
            (uint8_t)min_u64(max_u64(backoff->streak + 1U, cause), MAX_BACKOFF_STREAK);
        backoff->passes_left = (uint16_t)(1U << backoff->streak);
    }
    pageset_add(&backoff->pages, page);
}

bool backoff_tick(struct backoff *backoff)
{
    if (!backoff->passes_left) {
        if (backoff->streak &&
            ++backoff->calm_passes >= max_u64(1U << backoff->streak, CALM_PASSES))
            backoff->streak = 0;
        return false;
    }
    backoff->calm_passes = 0;
    if (--backoff->passes_left)
        return false;
    backoff->pages = (struct pageset){{0}};
    return true;
}
