/* What waits and accessed bits tell about pages that are too busy to be compressed. */
#include <math.h>

#include "policy/placement/placement.h"

/* The rate at which a page is all but certain to set its bit, in uses for each window. */
#define BUSY_USES 4
/* A wait refutes a rate if it is this many times too short, or if it spans this many uses. */
#define SURPRISE_FACTOR 64
#define LATE_USES 8
/* Fewer pages than this say nothing as a group. */
#define GROUP_PAGES 8
/* Below this waits_spread(), a region's pages are taken to have one rate. */
#define ALIKE_SPREAD 0.67F

/* Such pages serve most loads, so they are the ones that tell whether the pattern has shifted. */
static bool is_known_hot(const struct placement *placement, const struct page_info *info)
{
    return rate_uses(info) >= BORDER_USES - 0.5F &&
           rate_level(rate_estimate(info, 0)) > placement->border_level + LEVELS_PER_OCTAVE;
}

void placement_observe(const struct policy *policy, struct placement *placement,
                       struct region *region)
{
    struct auto_notes *notes = &region->notes.adaptive;

    for_each_page (page, &region->touched) {
        struct page_info *info = &region->pages[page];
        float epochs, expected_uses;

        if (!info->known || !region->waits[page])
            continue;
        epochs = plan_wait_epochs(policy, region, page);
        expected_uses = epochs * rate_estimate(info, 0);
        if (!info->hidden)
            placement->busy_offset +=
                ((float)rate_level(1 / epochs) - (float)rate_level(8) - placement->busy_offset) /
                CHUNK_PAGES;
        /* Pages that are measured again were chosen for their rates, and so are alike anyway. */
        if (!info->uses)
            waits_add(&notes->waits, epochs);
        if (is_known_hot(placement, info)) {
            placement->checks++;
            placement->surprises += (float)(expected_uses > LATE_USES);
        }
        /* Among busy pages a guess, or a rate that has just been refuted, is worth less. */
        if (!info->uses || expected_uses < 1.0F / SURPRISE_FACTOR)
            rate_reset(info, INFINITY);
    }
}

/* Mapped, and with no fault or sample in the window that would explain its accessed bit. */
static bool is_unexplained(const struct region *region, unsigned page)
{
    const struct page_info *info = &region->pages[page];

    return info->known && !info->hidden &&
           history_stamp_age(region, page) >= region->seen.window.epochs;
}

/* The chance of a use, nearly. */
static float chance_in(float rate, float epochs)
{
    float uses = rate * epochs;

    return 1 - 1 / (1 + uses + uses * uses / 2);
}

static bool is_brief(unsigned spell_epochs)
{
    return spell_epochs && spell_epochs < LONG_SPELL_EPOCHS;
}

/* Use that comes and goes, often or in brief spells, counts at its mean. Pages would chase it. */
static float duty_cycle(const struct region *region)
{
    uint16_t recent = (uint16_t)region->history;
    bool is_passing = is_brief(placement_spell(region->history)) &&
                      is_brief(placement_earlier_spell(region->history));

    if (__builtin_popcount((uint16_t)(recent ^ region->history >> 1)) < 4 && !is_passing)
        return (float)(recent & 1);
    return (float)__builtin_popcount(recent) / 16;
}

/* Corrects the rates where far more or far fewer pages were used than they predict. */
static void read_bits(const struct placement *placement, struct region *region)
{
    const struct history *seen = &region->seen;
    float epochs = (float)max_u64(seen->window.epochs, seen->idle_epochs);
    float pages = (float)excess_u64(region->mapped_pages, seen->window.later_pages);
    float used = (float)excess_u64(region->referenced_pages, seen->window.later_pages);
    float duty = duty_cycle(region);
    float least = 0, factor = 1, expected = 0, known = 0;
    bool warmed, cooled;

    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        if (is_unexplained(region, page)) {
            float chance = chance_in(rate_of_page(region, page), epochs);

            expected += chance;
            known += region->pages[page].uses ? chance : 0;
        }
    }
    if (pages >= GROUP_PAGES && used >= pages - pages / 16)
        least = duty * fmaxf(BUSY_USES / epochs, placement_busy_rate(placement));
    else if ((used ? expected >= GROUP_PAGES && used < expected / 2 : !duty))
        factor = used / expected;

    warmed = pages - expected >= GROUP_PAGES && pages - used < (pages - expected) / 4 &&
             placement_use_will_last(region);

    cooled = used > 0 && known - used > fmaxf(known / 4, GROUP_PAGES);

    for (unsigned page = 0; page < CHUNK_PAGES && (least > 0 || factor < 1 || cooled); page++) {
        struct page_info *info = &region->pages[page];
        float rate = rate_estimate(info, 0);
        /* No bit speaks for a longer time than its window. */
        float lowered = fmaxf(fminf(rate, BUSY_USES / epochs) * factor, 0.5F / epochs);

        if (!is_unexplained(region, page))
            continue;
        if (least > 0 && (!info->uses || (warmed && 2 * rate * epochs < BUSY_USES)))
            rate_reset(info, least);
        else if (factor < 1 && lowered < rate / 2)
            rate_reset(info, lowered);
        else if (cooled)
            rate_reset(info, rate);
    }
}

/* One wait gives a page's rate only to within a factor of three. Pages that are alike share all. */
static void pool_waits(struct region *region)
{
    struct auto_notes *notes = &region->notes.adaptive;
    float rate = notes->waits.count / notes->waits.sum;
    bool alike = waits_spread(&notes->waits) < ALIKE_SPREAD;

    for (unsigned page = 0; page < CHUNK_PAGES && alike; page++) {
        struct page_info *info = &region->pages[page];

        if (info->uses && !info->hidden && rate_estimate(info, 0) < SURPRISE_FACTOR * rate)
            rate_adopt(info, rate);
    }
    notes->waits = (struct waits){0};
}

bool placement_visit(const struct placement *placement, struct region *region)
{
    bool is_busy =
        !history_is_blind(region) && (region->seen.last_use != USE_NONE || duty_cycle(region) > 0);

    if (region->notes.adaptive.waits.count >= POOLED_WAITS && region->watched_pages < GROUP_PAGES)
        pool_waits(region);
    for (unsigned page = 0; page < CHUNK_PAGES && region->mapped_pages; page++)
        if (region->pages[page].known && !region->pages[page].hidden &&
            !region->pages[page].exposure)
            rate_reset(&region->pages[page], RATE_OF_NEW_PAGE);
    if (region->mapped_pages && region->referenced_pages != REFERENCED_UNKNOWN)
        read_bits(placement, region);
    if (is_busy)
        region->notes.adaptive.visited_epoch = region->seen.epoch;
    return is_busy;
}
