#include "policy/papers/frequency.h"

#include "track/rate.h"

/* Measuring every page again is dear, so it is done about once a minute. */
#define DOUBT_EPOCHS 64

void frequency_observe(struct policy *policy, struct region *region)
{
    /* A move ends a watch, and the page has been idle until then. */
    for_each_page (page, &region->changed) {
        struct page_info *info = &region->pages[page];

        if (info->hidden && info->tier < policy->ram_tiers && !(info->flags & INFO_WATCHED) &&
            !pageset_has(&region->touched, page))
            rate_expose(info, (float)history_stamp_age(region, page) + 1);
    }
    for_each_page (page, &region->touched) {
        struct page_info *info = &region->pages[page];
        float epochs;

        if (!info->known || !region->waits[page])
            continue;
        epochs = plan_wait_epochs(policy, region, page);
        rate_expose(info, epochs);
        rate_note_use(info, epochs);
    }
    if ((region->index + policy->epoch) % DOUBT_EPOCHS)
        return;
    for (struct page_info *info = region->pages; info < region->pages + CHUNK_PAGES; info++)
        if (info->exposure)
            rate_reset(info, rate_estimate(info, 0) / 2);
}

unsigned frequency_of(const struct page_info *info)
{
    return rate_level(info->exposure ? rate_estimate(info, 0) : RATE_OF_NEW_PAGE) /
           LEVELS_PER_OCTAVE;
}
