#include "track/history.h"

#include <math.h>

/* Stamps have 16 bits. A sweep now and then holds old ones back, so that none ever wraps. */
#define OLDEST_EPOCHS 16384
#define SWEEP_EPOCHS 4096

/* Fewer pages than this are too few for their share to be taken as a rate without smoothing. */
#define FEW_PAGES 16

static uint16_t add_epochs(uint16_t epochs, unsigned more)
{
    return (uint16_t)min_u64((uint64_t)epochs + more, OLDEST_EPOCHS);
}

static void stamp(struct region *region, unsigned page, unsigned age_epochs)
{
    region->pages[page].last_access_epoch = (uint16_t)(region->seen.epoch - age_epochs);
}

/* The page's idle time now, if it was not used in this epoch. The group's is one epoch behind. */
static unsigned idle_so_far(const struct region *region, unsigned page)
{
    unsigned epochs = history_stamp_age(region, page);

    if (region->pages[page].hidden)
        return epochs;
    return (unsigned)min_u64(epochs, region->seen.idle_epochs + 1U);
}

static void note_faults(struct region *region, unsigned hidden_pages)
{
    struct history *seen = &region->seen;
    unsigned waited_epochs = 0;

    for_each_page (page, &region->touched) {
        struct page_info *info = &region->pages[page];

        if (!(info->flags & INFO_IN_USE))
            continue;
        if (info->known && !pageset_has(&region->fresh, page)) {
            unsigned idle_epochs = idle_so_far(region, page);

            info->recent = (info->recent << 1 | (idle_epochs <= 1)) & 0xf;
            waited_epochs += idle_epochs;
            seen->faulted_pages++;
        }
        info->hidden = false;
        stamp(region, page, 0);
    }
    if (seen->faulted_pages) {
        seen->waited_epochs = (uint16_t)(waited_epochs / seen->faulted_pages);
        seen->fault_share =
            (float)seen->faulted_pages / (float)(hidden_pages + seen->faulted_pages);
    }
}

static void scan_pages(struct region *region, unsigned ram_tiers)
{
    struct history *seen = &region->seen;

    seen->advised_pages = seen->loose_pages = seen->quick_pages = 0;
    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        struct page_info *info = &region->pages[page];
        bool hidden = info->tier >= ram_tiers || (info->flags & INFO_WATCHED);

        if (!(info->flags & INFO_IN_USE))
            continue;
        /* A page that was fetched is expected to be used, and gets the time that a new one does. */
        if (!info->known || (info->demoted && !info->tier))
            stamp(region, page, 0);
        else if (hidden && !info->hidden)
            stamp(region, page, idle_so_far(region, page));
        else if (history_stamp_age(region, page) > OLDEST_EPOCHS)
            stamp(region, page, OLDEST_EPOCHS);
        info->known = true;
        info->hidden = hidden;
        info->demoted = info->tier != 0;

        seen->advised_pages += (info->flags & (INFO_HOT | INFO_COLD)) != 0;
        if (history_is_loose(info)) {
            seen->loose_pages++;
            seen->quick_pages += history_is_quick(info);
        }
    }
}

/* Counts the mapped pages that their own faults say something about. */
static void count_known_pages(struct region *region, bool any_used)
{
    struct window *window = &region->seen.window;

    window->later_pages = window->lately_pages = window->likely_pages = 0;
    for (unsigned page = 0; page < CHUNK_PAGES && any_used; page++) {
        const struct page_info *info = &region->pages[page];
        unsigned age_epochs = history_stamp_age(region, page);

        if (!info->known || info->hidden)
            continue;
        window->later_pages += age_epochs < window->epochs;
        window->lately_pages += history_faulted_lately(region, page);
        window->likely_pages += history_faulted_lately(region, page) || history_is_quick(info);
    }
}

/* The rate at which random accesses would reach `used` of `pages` in that time. */
static float even_rate(unsigned used, unsigned pages, unsigned epochs)
{
    if (used >= pages)
        return RATE_MAX / (float)epochs;
    return fminf(-log1pf(-(float)used / (float)pages), RATE_MAX) / (float)epochs;
}

static void estimate_rate(struct history *seen, const struct window *before, bool first)
{
    struct window *window = &seen->window;
    float rate = even_rate(window->used_pages, window->pages, window->epochs);
    bool full = window->used_pages >= window->pages - window->pages / 8;

    if (first) {
        bool similar = rate < 4 * seen->rate && seen->rate < 4 * rate;

        window->first_rate = rate;
        /* A late reading of a full group cannot show that it is any cooler than one read on time.
         */
        if (window->epochs > 1 && window->used_pages >= window->pages - window->pages / 32)
            seen->rate = RATE_MAX;
        else
            seen->rate = similar || window->pages < FEW_PAGES ? (seen->rate + rate) / 2 : rate;
        if (!window->used_pages)
            seen->rate = 0;
    } else if (window->used_pages > before->used_pages && window->epochs > before->epochs) {
        /* The pages that were still unused are a fresh trial, which shows a group waking up. */
        unsigned left = window->pages - before->used_pages;
        float lately = even_rate(window->used_pages - before->used_pages, left,
                                 window->epochs - before->epochs);

        seen->rate = fmaxf(seen->rate, 2 * left >= window->pages ? lately : rate);
    }

    /* Even use keeps reaching new pages. A core is used again and again, and the count stalls. */
    if (full || !window->used_pages)
        seen->has_core = false;
    else if (!first && window->epochs >= CORE_EPOCHS)
        seen->has_core = rate < 0.6F * window->first_rate;
}

static enum use classify(unsigned used, unsigned pages)
{
    if (!used)
        return USE_NONE;
    if (used >= pages)
        return USE_ALL;
    return used >= pages - pages / 8 ? USE_MOST : USE_SOME;
}

static void read_bits(struct region *region)
{
    struct history *seen = &region->seen;
    struct window before = seen->window;
    struct window *window = &seen->window;
    unsigned epochs = (unsigned)min_u64(max_u64(region->referenced_epochs, 1), seen->epoch);
    unsigned used = (unsigned)min_u64(region->referenced_pages, region->mapped_pages);
    bool first = !before.epochs || before.start_epoch != seen->epoch - epochs;
    unsigned later;

    seen->skipped_epochs = (uint8_t)min_u64(seen->unread_epochs, LATELY_EPOCHS);
    seen->unread_epochs = 0;
    seen->use = classify(used, region->mapped_pages);
    seen->idle_epochs =
        used ? 0 : add_epochs(seen->idle_epochs, epochs - (first ? 0 : before.epochs));

    window->start_epoch = seen->epoch - epochs;
    window->epochs = (uint16_t)epochs;
    window->spoiled = window->start_epoch < seen->disturbed_epoch;
    count_known_pages(region, used != 0);
    later = window->later_pages;
    window->pages = window->spoiled ? 0 : (uint16_t)excess_u64(region->mapped_pages, later);
    window->used_pages = window->spoiled ? 0 : (uint16_t)excess_u64(used, later);
    if (window->pages)
        estimate_rate(seen, &before, first);
}

static void observe_group(struct region *region, bool asked_for_bits)
{
    struct history *seen = &region->seen;

    seen->use = USE_UNKNOWN;
    if (!region->mapped_pages) {
        seen->use = USE_NONE;
        seen->idle_epochs = add_epochs(seen->idle_epochs, 1);
        seen->window.pages = seen->window.used_pages = 0;
        seen->rate = 0;
        seen->has_core = false;
    } else if (region->referenced_pages != REFERENCED_UNKNOWN) {
        read_bits(region);
    } else {
        seen->unread_epochs = add_epochs(seen->unread_epochs, asked_for_bits);
        if (history_is_blind(region)) {
            seen->window.pages = seen->window.used_pages = 0;
            seen->has_core = false;
            seen->use = region->watch.sampled_hot ? USE_MOST : USE_UNKNOWN;
            seen->rate = region->watch.sampled_hot ? RATE_MAX : RATE_WARM / 2;
            seen->last_use = region->watch.sampled_hot ? USE_MOST : USE_SOME;
        }
        /* A fault or a spell of blindness ends what is known; a skipped reading only delays it. */
        if (history_is_blind(region) || seen->faulted_pages)
            seen->idle_epochs = 0;
    }
    if (seen->use != USE_UNKNOWN) {
        seen->last_use = seen->use;
        seen->informed_epoch = seen->epoch;
    }
    seen->busy_epochs = seen->rate >= RATE_WARM ? add_epochs(seen->busy_epochs, 1) : 0;
    seen->full_epochs = seen->last_use >= USE_MOST ? add_epochs(seen->full_epochs, 1) : 0;
}

void history_observe(struct region *region, const struct history_context *context)
{
    struct history *seen = &region->seen;
    bool touched = pageset_next(&region->touched, 0) < CHUNK_PAGES;
    bool used;

    seen->epoch++;
    seen->faulted_pages = 0;
    seen->last_fault_share = seen->fault_share;
    seen->fault_share = 0;
    if (touched)
        note_faults(region, (unsigned)excess_u64(region->in_use_pages, region->mapped_pages));
    if (touched || region->changed || seen->epoch % SWEEP_EPOCHS == 1)
        scan_pages(region, context->ram_tiers);
    observe_group(region, context->asked_for_bits);

    used = touched || seen->last_use != USE_NONE;
    region->history = region->history << 1 | used;
    region->age_epochs = used ? 0 : region->age_epochs + 1;
}

void history_disturb(struct region *region)
{
    region->seen.window.spoiled = true;
    region->seen.disturbed_epoch = region->seen.epoch;
    region->keep_referenced = false;
}

enum use history_page_use(const struct region *region, unsigned page)
{
    if (pageset_has(&region->touched, page))
        return USE_ALL;
    if (region->pages[page].hidden)
        return USE_NONE;
    return region->seen.use == USE_SOME ? USE_UNKNOWN : (enum use)region->seen.use;
}
