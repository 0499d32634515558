/*
 * What `tpp` and `nomad` share, as they do in the kernel: a scanner that arms hint faults on pages
 * in slow `ram`, and demotion of the least recently used pages to keep a watermark.
 */
#pragma once

#include "policy/balance.h"

#define HINTS_WATERMARK_DIVISOR 50

/*
 * Spends the pass's budget of faults. Pages whose policy_state is not 0 get no hint fault. What is
 * left goes to probes, which find the idle pages of tier 0, if room there is wanted.
 */
void hints_arm(struct policy *policy, struct balance_outcome outcome);

/* For a page that is known to be in use. */
uint8_t hints_heat_in_use(const struct page_info *info);

uint8_t hints_heat(const struct policy *policy, const struct region *region, unsigned page);
