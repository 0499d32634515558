/* Memory whose page N holds the text of seed N, so that a page in the wrong place shows. */
#pragma once

#include <string.h>

#include "support/cold.h"

#define PAGE ((size_t)4096)

/* Whether the pages from `first` up to, but without, `end` now lie at `start`. */
static inline bool holds_pages(const char *start, size_t first, size_t end)
{
    for (size_t number = first; number < end; number++)
        if (!is_text(start + (number - first) * PAGE, PAGE, number))
            return false;
    return true;
}

static inline bool is_zero(const char *start, size_t pages)
{
    return start[0] == 0 && memcmp(start, start + 1, pages * PAGE - 1) == 0;
}
