/* Under `auto`, a page's heat is the logarithm of its estimated rate of use. */
#include <math.h>

#include "policy/auto/auto.h"

/* The heat of one access in each epoch. */
#define HEAT_ONCE 176

#define USUAL_PAUSE_CHANCE 0.002F

/* HEAT_OCTAVE * log2(value), nearly, for a value of at least 1. */
static unsigned log_steps(unsigned value)
{
    unsigned octave = 31 - (unsigned)__builtin_clz(value);

    return octave * HEAT_OCTAVE + ((value * HEAT_OCTAVE >> octave) - HEAT_OCTAVE);
}

static unsigned heat_of_gap(unsigned epochs)
{
    return (unsigned)excess_u64(HEAT_ONCE, log_steps(epochs));
}

float auto_frequency(const struct region *region, unsigned epochs)
{
    uint64_t span = min_u64(excess_u64(region->seen.epoch, epochs), 32);

    if (epochs > 32 || !span)
        return 0;
    return (float)__builtin_popcount((uint32_t)(region->history >> epochs)) / (float)span;
}

void auto_rate_group(struct region *region)
{
    const struct history *seen = &region->seen;
    float rate = seen->rate;

    if (!seen->idle_epochs) {
        region->notes.adaptive.last_rate = rate;
    } else if (region->age_epochs && region->age_epochs <= 32) {
        /* A pause that is nothing unusual for this region does not make it cold. */
        float frequency = auto_frequency(region, region->age_epochs);

        if (powf(1 - frequency, (float)region->age_epochs) > USUAL_PAUSE_CHANCE)
            rate = region->notes.adaptive.last_rate * frequency;
    }

    /* The mean hides a core's own rate, and evicting the core would be a costly way to find it. */
    if (seen->has_core)
        rate = fmaxf(rate, 2);
    region->notes.adaptive.heat =
        rate > 1e-3F ? (uint8_t)(HEAT_ONCE + HEAT_OCTAVE * log2f(rate)) : 0;
}

uint8_t auto_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    const struct page_info *info = &region->pages[page];
    unsigned idle_epochs = history_idle_epochs(region, page);
    unsigned heat;

    (void)policy;
    if (idle_epochs) {
        heat = heat_of_gap(4 * idle_epochs);
        if (!info->hidden)
            heat = (unsigned)max_u64(heat, region->notes.adaptive.heat);
    } else {
        heat = (unsigned)max_u64(region->notes.adaptive.heat,
                                 heat_of_gap(history_stamp_age(region, page) + 1));
        if (region->seen.last_use < USE_MOST)
            heat += (info->recent & 1U) * HEAT_OCTAVE / 2 + history_is_quick(info) * HEAT_OCTAVE;
    }

    /* Leaving costs a shadowed page no copy. */
    heat = (unsigned)excess_u64(heat, info->flags & INFO_SHADOWED ? 2 : 0);
    return (uint8_t)min_u64(max_u64(heat, HEAT_MIN), HEAT_MAX);
}
