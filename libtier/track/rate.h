/*
 * A page's rate of use, in uses per epoch. Pure.
 *
 * A page keeps the uses that were seen, and its exposure: the time during which a use would have
 * been seen. For uses that come at random, the estimate
 *
 *     rate = (uses + 1/2) / exposure
 *
 * is the mean of what the evidence allows. It holds at any time scale, from a fault a millisecond
 * after the page was hidden to none in an hour. docs/policies.md says how it is used.
 */
#pragma once

#include <string.h>

#include "track/history.h"

/* Jeffreys' prior for a rate: half a use. */
#define RATE_PRIOR_USES 0.5F

/* A new page counts as used about once in each epoch. */
#define RATE_OF_NEW_PAGE 1

#define RATE_USE_STEPS 8

/*
 * The bits of a positive float rise with its logarithm. So a code is the bits above `shift`,
 * counted from those of 2 to the power of `least`, and needs no call of log or exp.
 */
struct rate_scale {
    unsigned shift;
    int least;
};

#define RATE_EXPOSURES ((struct rate_scale){12, -16})
#define RATE_LEVELS ((struct rate_scale){20, -17})

static inline uint32_t rate_origin(struct rate_scale scale)
{
    return (uint32_t)(127 + scale.least) << (23 - scale.shift);
}

static inline unsigned rate_encode(struct rate_scale scale, float value, unsigned most)
{
    uint32_t bits;

    memcpy(&bits, &value, sizeof(bits));
    bits = (bits + (1U << (scale.shift - 1))) >> scale.shift;
    return (unsigned)min_u64(max_u64(excess_u64(bits, rate_origin(scale)), 1), most);
}

static inline float rate_decode(struct rate_scale scale, unsigned code)
{
    uint32_t bits = (code + rate_origin(scale)) << scale.shift;
    float value;

    memcpy(&value, &bits, sizeof(value));
    return value;
}

/* How many uses the estimate rests on. Older ones count for less, so it stays under eight. */
static inline float rate_uses(const struct page_info *info)
{
    return (float)info->uses / RATE_USE_STEPS;
}

static inline float rate_exposure(const struct page_info *info)
{
    return rate_decode(RATE_EXPOSURES, info->exposure);
}

/* With `more_epochs` of exposure that are not booked yet. */
static inline float rate_estimate(const struct page_info *info, float more_epochs)
{
    return (rate_uses(info) + RATE_PRIOR_USES) / (rate_exposure(info) + more_epochs);
}

/* Its one wait outlasted an epoch, and the end of such a wait may be the start of much use. */
static inline bool rate_may_be_outdated(const struct page_info *info)
{
    return rate_uses(info) <= 1 && rate_estimate(info, 0) < 1;
}

/* A hidden page's time since it was hidden is booked only when it comes back. These two add it. */
static inline float rate_epochs(const struct region *region, unsigned page)
{
    const struct page_info *info = &region->pages[page];

    return rate_exposure(info) + (info->hidden ? (float)history_stamp_age(region, page) : 0);
}

static inline float rate_of_page(const struct region *region, unsigned page)
{
    return (rate_uses(&region->pages[page]) + RATE_PRIOR_USES) / rate_epochs(region, page);
}

void rate_set(struct page_info *info, float uses, float exposure);

/* The page was not seen to be used for so long. */
void rate_expose(struct page_info *info, float epochs);

/* It was used, `gap_epochs` after its last use or after it was hidden. */
void rate_note_use(struct page_info *info, float gap_epochs);

/* Throws the evidence away, and starts again from a guess. */
void rate_reset(struct page_info *info, float rate);

/* The same, from a rate that is as sure as any can be. */
void rate_adopt(struct page_info *info, float rate);

/* Rates on a logarithmic scale from 1 to 254, as policies rank pages. */
#define LEVELS_PER_OCTAVE 8

static inline uint8_t rate_level(float rate)
{
    return (uint8_t)rate_encode(RATE_LEVELS, rate, UINT8_MAX - 1);
}

float rate_of_level(unsigned level);

/* A time from a microsecond to an hour in one byte, to within a tenth. Never 0. */
uint8_t rate_wait_code(uint64_t wait_ns);
float rate_wait_ns(uint8_t code);

/* So many pages are watched at a time. With fewer, a pause would cost as much as their faults. */
#define WATCH_STEP_PAGES 16

void waits_add(struct waits *waits, float epochs);

/* ln(mean wait) - mean ln(wait): 0.58 if all pages have one rate, and 0.88 under Zipf's law. */
float waits_spread(const struct waits *waits);
