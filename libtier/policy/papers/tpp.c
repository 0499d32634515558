/*
 * `tpp`: Transparent Page Placement (ASPLOS 2023), which is Nomad's baseline. A hint fault on an
 * inactive page in slow `ram` makes it active. One on an active page promotes it inside the
 * faulting access, and leaves no shadow. Demotion is left to the background thread.
 */
#include <math.h>

#include "policy/papers/frequency.h"
#include "policy/papers/hints.h"

/* The pace of the kernel's NUMA balancing, which takes no notice of what its faults cost. */
#define SCAN_BYTES_PER_S (256.0 * MIB)

/* The region's earned pages are the active list. A page leaves it when it leaves slow `ram`. */
static void update_active_list(const struct policy *policy, struct region *region)
{
    struct pageset known = pageset_union(&region->touched, &region->changed);

    for_each_page (page, &known) {
        unsigned tier = region->pages[page].tier;

        if (!tier || tier >= policy->ram_tiers || pageset_has(&region->fresh, page))
            pageset_remove(&region->earned, page);
        else if (pageset_has(&region->touched, page))
            pageset_add(&region->earned, page);
    }
}

static bool region_rises(const struct policy *policy, const struct region *region)
{
    (void)policy;
    (void)region;
    return false;
}

static void tpp_plan(struct policy *policy)
{
    const struct policy_input *input = policy->input;
    struct balance_rules rules = {
        .region_rises = region_rises,
        .headroom_pages = balance_share_pages(policy, HINTS_WATERMARK_DIVISOR),
    };
    struct balance_outcome outcome;

    for_each_region (region, policy)
        update_active_list(policy, region);
    outcome = balance(policy, &rules);
    policy->budget.faults =
        fmin(policy->spare_faults, 0) +
        SCAN_BYTES_PER_S / (double)input->page_bytes * (double)input->elapsed_ns / NS_PER_S;
    hints_arm(policy, outcome);
    policy->result.promotes_in_fault = true;
}

const struct policy_ops tpp_ops = {
    .name = "tpp",
    .observe = frequency_observe,
    .plan = tpp_plan,
    .heat = hints_heat,
};
