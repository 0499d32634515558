#include "background/snapshot.h"
#include "background/chunk_state.h"
#include "move/admission.h"
#include "space/cold_marks.h"

static uint8_t flags_of(const struct chunk *chunk, unsigned page)
{
    enum page_state state = page_state(chunk, page);
    /* Compressing a frame that another process shares would add memory, and free none. */
    bool busy = pageset_has(&move_state(chunk)->busy.pages, page) || page_is_shared(chunk, page) ||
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

    for_each_page (page, &region->changed) {
        struct page_info *info = &region->pages[page];
        bool in_use = state_in(page_state(chunk, page), IS_IN_USE);

        if (!in_use || pageset_has(&chunk->fresh, page))
            *info = (struct page_info){0};
        if (in_use) {
            info->tier = page_tier(chunk, page) & 0xf;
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
    uint64_t heat = UINT8_MAX - scan_state(chunk)->unused;

    if (region->referenced_pages != REFERENCED_UNKNOWN)
        used = (unsigned)max_u64(used, region->referenced_pages);
    else if (!used && region->mapped_pages)
        return;
    heat += min_u64(used * UINT8_MAX / max_u64(region->in_use_pages, 1), UINT8_MAX);
    scan_state(chunk)->unused = (uint8_t)(UINT8_MAX - heat / 2);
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

static void end_backoff(struct region *region, struct backoff *backoff)
{
    struct pageset freed = backoff->passes_left == 1 ? backoff->pages : (struct pageset){{0}};

    if (backoff_tick(backoff))
        region->changed = pageset_union(&region->changed, &freed);
}

unsigned snapshot_refresh(struct chunk *chunk, bool scanned)
{
    struct region *region = &scan_state(chunk)->region;
    uint8_t shared = (uint8_t)(scan_state(chunk)->scanned_shared | family_shares() << 1);

    region->index = chunk->start / chunk_size;
    region->waits = move_state(chunk)->waits;
    region->child_misses = family_misses(chunk->start);
    chunk_claim_locked(chunk);
    region->changed = pageset_union(&chunk->changed, &chunk->fresh);
    end_backoff(region, &move_state(chunk)->busy);
    end_backoff(region, &move_state(chunk)->incompressible);
    if (shared != scan_state(chunk)->was_shared)
        region->changed = pageset_range(0, CHUNK_PAGES);
    scan_state(chunk)->was_shared = shared;
    if (!pageset_is_empty(&region->changed))
        refresh_pages(chunk);
    region->touched = admission_take_uses(chunk);
    for_each_page (page, &region->touched)
        if (cold_mark_take_note((void *)(chunk->start + page * page_size)))
            pageset_remove(&region->touched, page);
    region->fresh = chunk_select(chunk, &chunk->fresh, IS_IN_USE);
    region->sampled = scan_state(chunk)->sampled;
    chunk->touched = chunk->fresh = chunk->changed = scan_state(chunk)->sampled =
        (struct pageset){{0}};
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
