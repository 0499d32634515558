/*
 * The papers read each page's accessed bit at every scan. Where all pages are used between two
 * scans, that ranks nothing. The time from watching a page to its fault does, so it breaks the tie.
 */
#pragma once

#include "policy/plan.h"

#define FREQUENCY_LEVELS 32

/* A policy's `observe`. What it learns is halved and put in doubt now and then. */
void frequency_observe(struct policy *policy, struct region *region);

/* In octaves, below FREQUENCY_LEVELS. A page that was never measured counts as a new one. */
unsigned frequency_of(const struct page_info *info);

static inline bool frequency_is_in_doubt(const struct page_info *info)
{
    return !info->uses;
}
