/* A seeded generator: the same sequence for every arm of a comparison, and on every machine. */
#pragma once

#include <stdint.h>

static inline uint64_t random_next(uint64_t *state)
{
    uint64_t mix = *state += UINT64_C(0x9e3779b97f4a7c15);

    mix = (mix ^ mix >> 32) * UINT64_C(0xd6e8feb86659fd93);
    mix = (mix ^ mix >> 32) * UINT64_C(0xd6e8feb86659fd93);
    return mix ^ mix >> 32;
}

/* From 0 up to, but not including, 1. */
static inline double random_share(uint64_t *state)
{
    return (double)(random_next(state) >> 11) * 0x1p-53;
}
