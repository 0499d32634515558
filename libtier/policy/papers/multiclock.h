/*
 * The page states of MULTI-CLOCK (HPCA 2022), Figure 4. Each tier's lists are its pages by state.
 */
#pragma once

enum clock_state {
    CLOCK_INACTIVE, /* where a new page starts */
    CLOCK_INACTIVE_REFERENCED,
    CLOCK_ACTIVE,
    CLOCK_ACTIVE_REFERENCED,
    CLOCK_PROMOTE, /* not in tier 0 */
};
