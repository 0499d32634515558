/*
 * Turns faults, samples and accessed bits into each page's rate of use.
 *
 * A hidden page is exposed all the time. A mapped one is exposed as far as the sampler is known to
 * see its uses, which its policy_state tells: 0 if it was never sampled, and otherwise n for one
 * use in 2^(n-1). For the pages that it never sees, there are only the region's accessed bits.
 */
#include <math.h>

#include "policy/auto/model.h"

#define LEAST_SEEN 7 /* the most that policy_state holds */

float evidence_rate(const struct region *region, unsigned page)
{
    const struct page_info *info = &region->pages[page];
    float epochs = rate_epochs(region, page);

    if (info->uses || epochs < VISIT_STRIDE)
        return (rate_uses(info) + RATE_PRIOR_USES) / epochs;
    return max_float(min_float(1, region->notes.adaptive.seen_uses), LEAST_PRIOR_USES) / epochs;
}

static void note_miss(struct policy *policy, struct region *region, unsigned page)
{
    struct page_info *info = &region->pages[page];
    float epochs = plan_wait_epochs(policy, region, page);
    bool is_sampled = pageset_has(&region->sampled, page);

    /* Its time in tier 0 was counted on trust, and the sampler would not have seen a use. */
    if (!is_sampled && !info->policy_state && !info->uses)
        rate_reset(info, INFINITY);
    rate_expose(info, epochs);
    rate_note_use(info, epochs);
    if (is_sampled)
        info->policy_state = max_u64(excess_u64(info->policy_state, 1), 1) & LEAST_SEEN;
    else if (info->policy_state && policy->input->sampled_share > 0.5F)
        info->policy_state = min_u64(info->policy_state + 2U, LEAST_SEEN) & LEAST_SEEN;
}

void evidence_observe(struct policy *policy, struct region *region)
{
    /* A sweep that copies what it reads would make every page look wanted. */
    struct pageset used = policy->input->is_sweep
                              ? region->touched
                              : pageset_union(&region->touched, &region->sampled);

    /* A page that was mapped again without a fault has been idle until now. */
    for_each_page (page, &region->changed) {
        struct page_info *info = &region->pages[page];

        if (info->hidden && info->tier < policy->ram_tiers && !(info->flags & INFO_WATCHED) &&
            !pageset_has(&used, page))
            rate_expose(info, (float)history_stamp_age(region, page));
    }
    for_each_page (page, &used) {
        struct page_info *info = &region->pages[page];
        bool faulted = pageset_has(&region->touched, page);

        if (!info->known)
            continue;
        if (faulted && region->waits[page]) {
            note_miss(policy, region, page);
        } else if (info->hidden) {
            /* It was fetched on request, or else the sample is older than the move. */
            if (faulted)
                rate_set(info, 1, 1);
        } else if (rate_estimate(info, 0) < 2) { /* the most that one sample an epoch can show */
            float gap = (float)history_stamp_age(region, page) + 1;

            /* The sampler sees this page, and so would have seen an earlier use. */
            if (!faulted && !info->uses)
                rate_set(info, 0,
                         max_float(rate_exposure(info), gap * auto_state(policy)->sampled_share));
            rate_note_use(info, gap);
            info->policy_state |= !faulted && !info->policy_state;
        }
    }
}

/* The bits speak of the mapped pages that no fault or sample accounts for. */
static void read_bits(struct region *region)
{
    struct auto_notes *notes = &region->notes.adaptive;
    unsigned later = region->seen.window.later_pages;
    float pages = (float)excess_u64(region->mapped_pages, later);
    float used = (float)excess_u64(region->referenced_pages, later), expected = 0;

    for (unsigned page = 0; page < CHUNK_PAGES && pages > 0; page++) {
        const struct page_info *info = &region->pages[page];

        if (info->uses && !info->hidden &&
            history_stamp_age(region, page) >= region->seen.window.epochs)
            expected += min_float(rate_estimate(info, 0) * (float)region->seen.window.epochs, 1);
    }
    notes->used_share = pages > 0 ? min_float(used / pages, 1) : notes->used_share;
    notes->has_cooled = 2 * used + 1 < expected;
}

/* Books `epochs` in which a mapped page was not seen in use. */
static void expose(const struct auto_state *state, struct region *region, unsigned page,
                   unsigned epochs, uint64_t quiet_epochs)
{
    const struct auto_notes *notes = &region->notes.adaptive;
    struct page_info *info = &region->pages[page];
    unsigned age = history_stamp_age(region, page);
    float share =
        info->policy_state ? state->sampled_share / (float)(1 << (info->policy_state - 1)) : 0;
    float unsampled = share * (float)age;
    float idle = (float)max_u64(min_u64(quiet_epochs, age), history_idle_epochs(region, page));

    if (!info->uses || notes->has_cooled || idle > 0)
        share = max_float(share, idle > 0 ? 1 : 1 - notes->used_share);
    rate_expose(info, max_float(share, info->uses ? RETRY_SHARE : UNTRIED_SHARE) *
                          (float)(info->uses ? epochs : min_u64(epochs, age)));
    /* Popularity fades. Where a whole region is idle, a single missing use is enough to show it. */
    if (rate_estimate(info, 0) * max_float(unsampled, REFUTING_USES * idle) > REFUTING_USES)
        rate_set(info, min_float(rate_uses(info), LEAST_PRIOR_USES), max_float(unsampled, idle));
}

void evidence_visit(struct policy *policy, struct region *region)
{
    const struct auto_state *state = auto_state(policy);
    const struct history *seen = &region->seen;
    struct auto_notes *notes = &region->notes.adaptive;
    unsigned epochs = notes->visited_epoch ? seen->epoch - notes->visited_epoch : 0;
    bool swept = state->sweep_epoch && policy->epoch - state->sweep_epoch <= seen->window.epochs;
    bool is_read = region->referenced_pages != REFERENCED_UNKNOWN && !swept, all_used;
    /* Where the bits are missing or old, only its CPU time shows that a program has gone quiet. */
    uint64_t quiet_epochs =
        region->watch.sampled_hot || seen->epoch - seen->informed_epoch < 2 * VISIT_STRIDE
            ? 0
            : policy->epoch - state->busy_epoch;
    float seen_pages = 0;

    notes->visited_epoch = seen->epoch;
    if (is_read)
        read_bits(region);
    all_used = is_read && notes->used_share > 1 - RETRY_SHARE;
    if (history_is_blind(region))
        notes->used_share = region->watch.sampled_hot;
    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        struct page_info *info = &region->pages[page];

        seen_pages += (float)(info->uses != 0);
        if (!info->known)
            continue;
        if (!info->exposure ||
            (all_used && !info->hidden && !info->policy_state &&
             rate_estimate(info, 0) * (float)seen->window.epochs < REFUTING_USES))
            rate_reset(info, RATE_OF_NEW_PAGE);
        else if (!info->hidden)
            expose(state, region, page, epochs, quiet_epochs);
    }
    /* If all pages had one rate, Poisson's law would give their uses so. */
    notes->seen_uses = -logf(1 - seen_pages / (float)(region->in_use_pages + 1));
}
