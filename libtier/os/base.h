/* Sizes, limits and small helpers that every layer uses. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "arch/cpu.h"

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)

#define NS_PER_US UINT64_C(1000)
#define NS_PER_MS UINT64_C(1000000)
#define NS_PER_S UINT64_C(1000000000)

/* TierScape characterises twelve compressed tiers; this leaves room for `ram` tiers before them. */
#define MAX_TIERS 16

/* The name of a file tier includes its directory. */
#define TIER_NAME_BYTES 256

#define DEFAULT_DOMAIN 0
#define MAX_DOMAINS 64

/* The only size of page that is tiered. */
#define BASE_PAGE_SHIFT 12
#define BASE_PAGE_BYTES ((size_t)1 << BASE_PAGE_SHIFT)

/* Memory at a higher address, which a program gets only if it asks, is never managed. */
#define ADDRESS_END ((uintptr_t)1 << CPU_ADDRESS_BITS)

/* What one page table maps, and so one huge page: 2 MiB of 4 KiB pages. */
#define CHUNK_PAGES 512

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#define RACES_BY_DESIGN __attribute__((no_sanitize("thread")))
#define EXPORT __attribute__((visibility("default")))

/*
 * For all that a server passes through with each request. The linker puts it together: after a
 * system call the TLB is cold, and each page touched costs more than the instructions in it.
 */
#define HOT_CODE __attribute__((hot))
#define HOT_DATA __attribute__((section(".tier.hot")))

/* For the state of our threads, which a fork does not copy. It is all zeroes again in a child. */
#define ZEROED_IN_CHILD __attribute__((section("tier_zeroed_in_child")))

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

/* fminf() and fmaxf() are calls into libm, for the sake of NaN. */
static inline float min_float(float a, float b)
{
    return a < b ? a : b;
}

static inline float max_float(float a, float b)
{
    return a > b ? a : b;
}

/* a - b, or 0 where that would be negative. */
static inline uint64_t excess_u64(uint64_t a, uint64_t b)
{
    return a > b ? a - b : 0;
}

/* `unit` is a power of two. */
static inline uintptr_t align_down(uintptr_t value, size_t unit)
{
    return value & ~(uintptr_t)(unit - 1);
}

static inline uintptr_t align_up(uintptr_t value, size_t unit)
{
    return align_down(value + unit - 1, unit);
}
