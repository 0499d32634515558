/*
 * The managed mappings, as a sorted table of address ranges. A range costs one entry whatever its
 * size; state for single pages comes only where they are used (see chunk.h).
 *
 * Unless it says otherwise, a function needs the map lock. Addresses are page-aligned.
 */
#pragma once

#include "os/base.h"

enum mapping_flag {
    /* The program gave the range a property that tiering would break. Its pages are FOREIGN. */
    MAPPING_PROTECTED = 1 << 0, /* not plain read-write */
    MAPPING_LOCKED = 1 << 1,
    MAPPING_SPECIAL = 1 << 2, /* a protection key, a seal, guard regions or unknown advice */
    MAPPING_EXCLUDED = (1 << 3) - 1,

    MAPPING_DONTFORK = 1 << 3,
    MAPPING_WIPEONFORK = 1 << 4,
    MAPPING_UNINHERITED = MAPPING_DONTFORK | MAPPING_WIPEONFORK,

    MAPPING_PINNED = 1 << 5,        /* by TIER_PIN */
    MAPPING_KERNEL_PINNED = 1 << 6, /* by vm_pin() */
    MAPPING_HOT = 1 << 7,
    MAPPING_COLD = 1 << 8,
    MAPPING_HUGE = 1 << 9,        /* by MADV_HUGEPAGE */
    MAPPING_NOHUGE = 1 << 10,     /* by MADV_NOHUGEPAGE */
    MAPPING_PADDING = 1 << 11,    /* fills a domain's last chunk; the program does not know of it */
    MAPPING_REGISTERED = 1 << 12, /* registered as a whole: see engine/registration.h */
};

struct mapping {
    uintptr_t start, end;
    uint16_t flags;
    uint16_t domain;
};

static inline bool mapping_is_tierable(const struct mapping *mapping)
{
    return !(mapping->flags & MAPPING_EXCLUDED);
}

/* Makes sure that the next `changes` calls of the three functions below cannot fail. */
bool mappings_reserve(unsigned changes);

void mappings_add(struct mapping mapping);
void mappings_remove(uintptr_t start, uintptr_t end);

/* Sets and clears flags on whatever is managed in the range. */
void mappings_flag(uintptr_t start, uintptr_t end, unsigned set, unsigned clear);

/* The first mapping that overlaps the range, cut to it. False if there is none. */
bool mappings_next(uintptr_t start, uintptr_t end, struct mapping *found);

#define for_each_mapping(mapping, from, to)                                                        \
    for (struct mapping mapping = {.end = (from)}; mappings_next((mapping).end, to, &(mapping));)

/* Whether every page of the range is managed. */
bool mappings_cover(uintptr_t start, uintptr_t end);

/* The size of all tierable mappings. */
size_t mappings_tierable_bytes(void);

/* False only if nothing in the range was ever managed. Takes no lock, and any addresses. */
bool mappings_may_overlap(uintptr_t start, uintptr_t end);

/* Whether `addr` is managed, and if so by which mapping. Take no lock. */
bool mappings_find(uintptr_t addr, struct mapping *found);
bool mappings_contain(uintptr_t addr);

/* Narrows the range to the addresses where something was ever managed. Takes no lock. */
void mappings_clamp(uintptr_t *start, uintptr_t *end);
