#include "track/rate.h"

#include <string.h>

/* Each use leaves this share of the older evidence. The estimate is then good to about 25%. */
#define KEPT_SHARE 0.875F
/* At a steady rate, one gap in 16 is this many times shorter than the mean. */
#define SURPRISE 16
/* Popularity fades within about an hour, so older uses count half. */
#define MEMORY_EPOCHS 4096

#define USE_STEPS 8
#define MOST_USE_STEPS 63

/*
 * The bits of a positive float rise with its logarithm. So a code is the bits above `shift`,
 * counted from those of 2 to the power of `least`, and needs no call of log or exp.
 */
struct scale {
    unsigned shift;
    int least;
};

static const struct scale exposures = {12, -16}, levels = {20, -17}, waits = {20, 10};

static uint32_t origin(struct scale scale)
{
    return (uint32_t)(127 + scale.least) << (23 - scale.shift);
}

static unsigned encode(struct scale scale, float value, unsigned most)
{
    uint32_t bits;

    memcpy(&bits, &value, sizeof(bits));
    bits = (bits + (1U << (scale.shift - 1))) >> scale.shift;
    return (unsigned)min_u64(max_u64(excess_u64(bits, origin(scale)), 1), most);
}

static float decode(struct scale scale, unsigned code)
{
    uint32_t bits = (code + origin(scale)) << scale.shift;
    float value;

    memcpy(&value, &bits, sizeof(value));
    return value;
}

float rate_uses(const struct page_info *info)
{
    return (float)info->uses / USE_STEPS;
}

float rate_exposure(const struct page_info *info)
{
    return decode(exposures, info->exposure);
}

float rate_estimate(const struct page_info *info, float more_epochs)
{
    return (rate_uses(info) + RATE_PRIOR_USES) / (rate_exposure(info) + more_epochs);
}

float rate_epochs(const struct region *region, unsigned page)
{
    const struct page_info *info = &region->pages[page];

    return rate_exposure(info) + (info->hidden ? (float)history_stamp_age(region, page) : 0);
}

float rate_of_page(const struct region *region, unsigned page)
{
    return (rate_uses(&region->pages[page]) + RATE_PRIOR_USES) / rate_epochs(region, page);
}

void rate_set(struct page_info *info, float uses, float exposure)
{
    info->uses =
        min_u64(((unsigned)(2 * uses * USE_STEPS) + 1) / 2, MOST_USE_STEPS) & MOST_USE_STEPS;
    info->exposure = (uint16_t)encode(exposures, exposure, UINT16_MAX);
}

void rate_expose(struct page_info *info, float epochs)
{
    float exposure = rate_exposure(info) + epochs;
    float kept = exposure > MEMORY_EPOCHS && info->uses > 1 ? 0.5F : 1;

    rate_set(info, rate_uses(info) * kept, exposure * kept);
}

void rate_note_use(struct page_info *info, float gap_epochs)
{
    float uses = rate_uses(info) * KEPT_SHARE + 1;
    float exposure = rate_exposure(info) * KEPT_SHARE;
    /* A gap that is too short for the old evidence means that the page has become hotter. */
    float credible = SURPRISE * gap_epochs * uses;

    rate_set(info, uses, exposure < credible ? exposure : credible);
}

void rate_reset(struct page_info *info, float rate)
{
    rate_set(info, 0, RATE_PRIOR_USES / rate);
}

void rate_adopt(struct page_info *info, float rate)
{
    const float uses = (float)MOST_USE_STEPS / USE_STEPS;

    rate_set(info, uses, (uses + RATE_PRIOR_USES) / rate);
}

uint8_t rate_level(float rate)
{
    return (uint8_t)encode(levels, rate, UINT8_MAX - 1);
}

float rate_of_level(unsigned level)
{
    return decode(levels, level);
}

uint8_t rate_wait_code(uint64_t wait_ns)
{
    return (uint8_t)encode(waits, (float)wait_ns, UINT8_MAX);
}

float rate_wait_ns(uint8_t code)
{
    return decode(waits, code);
}
