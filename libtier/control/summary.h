/* A status in words and tables, for tier stat, tier top and the report at exit. */
#pragma once

#include "control/status.h"
#include "os/text.h"

enum rss_part_kind {
    PART_IN_USE, /* what is left of tier 0 after the next three */
    PART_UNJUDGED,
    PART_INCOMPRESSIBLE,
    PART_PINNED,
    PART_SLOW_RAM,
    PART_SHADOWS,
    PART_POOLS,
    PART_METADATA,
    PART_UNMANAGED,
    RSS_PARTS
};

struct rss_part {
    const char *name;
    uint64_t bytes;
};

/* Divides the process's resident memory so that no byte is in two parts. Returns their sum. */
uint64_t summary_rss_parts(const struct status *status, struct rss_part parts[RSS_PARTS]);

/* What keeps `auto` from hiding more of tier 0, in one word for scripts. */
const char *summary_limit_word(const struct status *status);

/* One sentence: what limits the saving now, and what would lift it. */
const char *summary_limit(const struct status *status);

/* All that tier stat prints. STATUS_TEXT_BYTES is enough. */
void summary_write(const struct status *status, struct text *text);
