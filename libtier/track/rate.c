#include "track/rate.h"

#include <math.h>

/* Each use leaves this share of the older evidence. The estimate is then good to about 25%. */
#define KEPT_SHARE 0.875F
/* At a steady rate, one gap in 16 is this many times shorter than the mean. */
#define SURPRISE 16
/* Popularity fades within about an hour, so older uses count half. */
#define MEMORY_EPOCHS 4096

#define MOST_USE_STEPS 63

static const struct rate_scale wait_scale = {20, 10};

void rate_set(struct page_info *info, float uses, float exposure)
{
    info->uses =
        min_u64(((unsigned)(2 * uses * RATE_USE_STEPS) + 1) / 2, MOST_USE_STEPS) & MOST_USE_STEPS;
    info->exposure = (uint16_t)rate_encode(RATE_EXPOSURES, exposure, UINT16_MAX);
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
    const float uses = (float)MOST_USE_STEPS / RATE_USE_STEPS;

    rate_set(info, uses, (uses + RATE_PRIOR_USES) / rate);
}

float rate_of_level(unsigned level)
{
    return rate_decode(RATE_LEVELS, level);
}

uint8_t rate_wait_code(uint64_t wait_ns)
{
    return (uint8_t)rate_encode(wait_scale, (float)wait_ns, UINT8_MAX);
}

float rate_wait_ns(uint8_t code)
{
    return rate_decode(wait_scale, code);
}

void waits_add(struct waits *waits, float epochs)
{
    waits->count++;
    waits->sum += epochs;
    waits->log_sum += logf(epochs);
}

float waits_spread(const struct waits *waits)
{
    return logf(waits->sum / waits->count) - waits->log_sum / waits->count;
}
