#include "background/snapshot.h"
#include "background/chunk_state.h"

static uint8_t flags_of(const struct chunk *chunk, unsigned page)
{
    enum page_state state = page_state(chunk, page);
    /* Compressing a frame that another process shares would add memory, and free none. */
    bool busy = pageset_has(&move_state(chunk)->busy.pages, page) ||
                (scan_state(chunk)->scanned_shared && state != PAGE_STORED);

    return INFO_IN_USE | (pageset_has(&chunk->pinned, page) ? INFO_PINNED : 0) |
           (pageset_has(&chunk->hot, page) ? INFO_HOT : 0) |
           (pageset_has(&chunk->cold, page) ? INFO_COLD : 0) |
           (state == PAGE_WATCHED ? INFO_WATCHED : 0) |
           (page_copy_tier(chunk, page) && state != PAGE_STORED ? INFO_SHADOWED : 0) |
           (pageset_has(&move_state(chunk)->incompressible.pages, page) ? INFO_INCOMPRESSIBLE : 0) |
           (busy ? INFO_BUSY : 0);
}

static void refresh_pages(struct chunk *chunk)
{
    struct region *region = &scan_state(chunk)->region;

    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        struct page_info *info = &region->pages[page];
        bool in_use = state_in(page_state(chunk, page), IS_IN_USE);

        if (!in_use || pageset_has(&chunk->fresh, page))
            *info = (struct page_info){0};
        if (in_use) {
            info->tier = (uint8_t)page_tier(chunk, page);
            info->flags = flags_of(chunk, page);
        }
    }
    for (unsigned tier = 0; tier < MAX_TIERS; tier++)
        region->tier_pages[tier] = chunk->tier_pages[tier];
    region->in_use_pages = (uint16_t)chunk_count(chunk, IS_IN_USE);
    region->watched_pages = (uint16_t)chunk_count(chunk, IS_WATCHED);
    region->mapped_pages = (uint16_t)chunk_count(chunk, IS_RESIDENT & ~IS_WATCHED);
}

static void update_heat(struct chunk *chunk)
{
    const struct region *region = &scan_state(chunk)->region;
    unsigned used = pageset_count(&region->touched);

    if (region->referenced_pages != REFERENCED_UNKNOWN)
        used = (unsigned)max_u64(used, region->referenced_pages);
    else if (!used && region->mapped_pages)
        return;
    scan_state(chunk)->heat =
        (uint8_t)((scan_state(chunk)->heat +
                   min_u64(used * UINT8_MAX / max_u64(region->in_use_pages, 1), UINT8_MAX)) /
                  2);
}

static unsigned count_new_bits(struct chunk *chunk)
{
    const struct region *region = &scan_state(chunk)->region;
    uint64_t explained =
        min_u64(scan_state(chunk)->explained_pages + pageset_count(&region->touched), CHUNK_PAGES);

    if (region->referenced_pages == REFERENCED_UNKNOWN) {
        scan_state(chunk)->explained_pages = (uint16_t)explained;
        return 0;
    }
    scan_state(chunk)->explained_pages = region->referenced_pages;
    /* A huge page has one bit, and the kernel clears none on frames that are shared. */
    if (region->huge || scan_state(chunk)->scanned_shared)
        return 0;
    return (unsigned)excess_u64(region->referenced_pages, explained);
}

unsigned snapshot_refresh(struct chunk *chunk, bool scanned)
{
    struct region *region = &scan_state(chunk)->region;

    region->index = chunk->start / chunk_size;
    chunk_claim_locked(chunk);
    chunk->changes += backoff_tick(&move_state(chunk)->busy);
    chunk->changes += backoff_tick(&move_state(chunk)->incompressible);
    region->changed = chunk->changes != scan_state(chunk)->changes_seen ||
                      scan_state(chunk)->scanned_shared != scan_state(chunk)->was_shared;
    scan_state(chunk)->changes_seen = chunk->changes;
    scan_state(chunk)->was_shared = scan_state(chunk)->scanned_shared;
    if (region->changed)
        refresh_pages(chunk);
    region->touched = chunk_select(chunk, &chunk->touched, IS_IN_USE);
    region->fresh = chunk_select(chunk, &chunk->fresh, IS_IN_USE);
    chunk->touched = chunk->fresh = (struct pageset){{0}};
    region->huge = scan_state(chunk)->scanned_huge && !move_state(chunk)->split;
    chunk_unclaim_locked(chunk);

    scan_state(chunk)->uncleared_passes += scan_state(chunk)->uncleared_passes < UINT16_MAX;
    region->referenced_epochs = scan_state(chunk)->uncleared_passes;
    region->referenced_pages =
        scanned && scan_state(chunk)->scanned_pages != REFERENCED_UNKNOWN
            ? (uint16_t)min_u64(scan_state(chunk)->scanned_pages, region->mapped_pages)
            : REFERENCED_UNKNOWN;
    update_heat(chunk);
    return count_new_bits(chunk);
}
