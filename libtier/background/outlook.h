/* What tiering has cost lately, what limits the saving, and what other settings would save. */
#pragma once

#include "policy/auto/forecast.h"

/* Of the default domain, as of the last pass. */
struct outlook {
    enum saving_limit limit;
    uint64_t unjudged_pages;     /* in tier 0 */
    uint64_t cost_ns, budget_ns; /* of the whole process, since its start */

    /* Over the last minute, or since the start if that is later. */
    uint64_t recent_ns;
    uint64_t recent_cost_ns; /* all CPU time that libtier is known to have added */
    uint64_t recent_faults, recent_p50_ns, recent_p99_ns;
};

/* Any thread may call these two, inside guard_call(). */
void outlook_read(struct outlook *outlook);

/*
 * The memory that `auto` is predicted to save once settled, with that `slowdown`, and with or
 * without a file tier added. UINT64_MAX under another policy.
 */
uint64_t outlook_saved_bytes(double slowdown, bool with_file);

/* For the background thread, after each pass. */
void outlook_update(const struct forecast *forecast, uint64_t cost_ns, uint64_t budget_ns);
