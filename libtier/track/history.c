#include "track/history.h"

/* Stamps have 16 bits. A sweep now and then holds old ones back, so that none ever wraps. */
#define OLDEST_EPOCHS 16384
#define SWEEP_EPOCHS 4096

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

static void note_uses(struct region *region)
{
    for_each_page (page, &region->touched) {
        struct page_info *info = &region->pages[page];

        if (!(info->flags & INFO_IN_USE))
            continue;
        if (info->known && !pageset_has(&region->fresh, page)) {
            info->recent = (info->recent << 1 | (idle_so_far(region, page) <= 1)) & 3;
            region->seen.faulted_pages++;
        }
        info->hidden = false;
        stamp(region, page, 0);
    }
    for_each_page (page, &region->sampled)
        if (!region->pages[page].hidden)
            stamp(region, page, 0);
}

static void note_changes(struct region *region, const struct pageset *pages, unsigned ram_tiers)
{
    bool advised = region->seen.advised_pages;

    for_each_page (page, pages) {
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
        advised |= info->flags & (INFO_HOT | INFO_COLD);
    }
    if (!advised || pageset_is_empty(pages))
        return;
    region->seen.advised_pages = 0;
    for (unsigned page = 0; page < CHUNK_PAGES; page++)
        region->seen.advised_pages += (region->pages[page].flags & (INFO_HOT | INFO_COLD)) != 0;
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
}

static void observe_group(struct region *region, bool asked_for_bits)
{
    struct history *seen = &region->seen;

    seen->use = USE_UNKNOWN;
    if (!region->mapped_pages) {
        seen->use = USE_NONE;
        seen->idle_epochs = add_epochs(seen->idle_epochs, 1);
        seen->window.pages = seen->window.used_pages = 0;
    } else if (region->referenced_pages != REFERENCED_UNKNOWN) {
        read_bits(region);
    } else {
        seen->unread_epochs = add_epochs(seen->unread_epochs, asked_for_bits);
        if (history_is_blind(region)) {
            seen->window.pages = seen->window.used_pages = 0;
            seen->use = region->watch.sampled_hot ? USE_MOST : USE_UNKNOWN;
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
    seen->full_epochs = seen->last_use >= USE_MOST ? add_epochs(seen->full_epochs, 1) : 0;
}

void history_observe(struct region *region, const struct history_context *context)
{
    struct history *seen = &region->seen;
    struct pageset changed = pageset_union(&region->changed, &region->touched);
    bool used;

    seen->epoch++;
    seen->faulted_pages = 0;
    seen->was_huge |= region->huge;
    note_uses(region);
    if (seen->epoch % SWEEP_EPOCHS == 1)
        changed = pageset_range(0, CHUNK_PAGES);
    note_changes(region, &changed, context->ram_tiers);
    observe_group(region, context->asked_for_bits);

    used = !pageset_is_empty(&region->touched) || !pageset_is_empty(&region->sampled) ||
           seen->last_use != USE_NONE;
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
    if (pageset_has(&region->touched, page) || pageset_has(&region->sampled, page))
        return USE_ALL;
    if (region->pages[page].hidden)
        return USE_NONE;
    return region->seen.use == USE_SOME ? USE_UNKNOWN : (enum use)region->seen.use;
}
