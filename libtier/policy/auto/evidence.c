/*
 * A hidden page is exposed all the time. A mapped one is exposed as far as the sampler is known to
 * see its uses, which its policy_state tells: 0 if it was never sampled, and otherwise n for one
 * use in 2^(n-1).
 */
#include "policy/auto/evidence.h"
#include "policy/auto/reclaim.h"

#include <math.h>

static void note_miss(struct policy *policy, struct region *region, unsigned page)
{
    struct auto_state *state = auto_state(policy);
    struct page_info *info = &region->pages[page];
    float epochs =
        info->hidden
            ? (float)history_stamp_age(region, page) + 0.5F
            : fminf(rate_wait_ns(region->waits[page]) / (float)policy->input->interval_ns, 1);
    float expected_uses = epochs * rate_estimate(info, 0);

    if (!info->hidden)
        state->busy_level += ((float)rate_level(1 / epochs) - state->busy_level) / CHUNK_PAGES;
    /* Pages that are measured again were chosen for their rates, and so are alike anyway. */
    if (state->placing && !info->uses) {
        struct auto_notes *notes = &region->notes.adaptive;

        notes->waits++;
        notes->wait_sum += epochs;
        notes->wait_log_sum += logf(epochs);
    }
    if (auto_is_known_hot(state, info)) {
        state->checks++;
        state->surprises += (float)(expected_uses > LATE_USES);
    }
    /* Among busy pages a guess, or evidence that has just been refuted, is worth less than this. */
    if (state->placing && (!info->uses || expected_uses < 1.0F / SURPRISE_FACTOR))
        rate_reset(info, INFINITY);
    rate_expose(info, epochs);
    rate_note_use(info, epochs);
    reclaim_judge(policy, region, page, rate_estimate(info, 0));

    if (pageset_has(&region->sampled, page))
        info->policy_state = max_u64(excess_u64(info->policy_state, 1), 1) & LEAST_SEEN;
    else if (info->policy_state && policy->input->sampled_share > 0.5F)
        info->policy_state = min_u64(info->policy_state + 2U, LEAST_SEEN) & LEAST_SEEN;
}

void evidence_observe(struct policy *policy, struct region *region)
{
    struct pageset used = region->touched;

    /* A page that was mapped again without a fault has been idle until now. */
    for_each_page (page, &region->changed) {
        struct page_info *info = &region->pages[page];

        if (info->hidden && info->tier < policy->ram_tiers && !(info->flags & INFO_WATCHED) &&
            !pageset_has(&used, page))
            rate_expose(info, (float)history_stamp_age(region, page));
    }
    /* A sweep that copies what it reads would make every page look wanted. */
    if (!policy->input->is_sweep)
        used = pageset_union(&used, &region->sampled);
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
                rate_reset(info, 1);
        } else if (rate_estimate(info, 0) < MOST_SAMPLED_RATE) {
            rate_note_use(info, (float)history_stamp_age(region, page) + 1);
            info->policy_state |= !faulted && !info->policy_state;
        }
    }
}

/* Mapped, and with no fault or sample in the window that would explain its accessed bit. */
static bool is_unexplained(const struct region *region, unsigned page)
{
    const struct page_info *info = &region->pages[page];

    return info->known && !info->hidden &&
           history_stamp_age(region, page) >= region->seen.window.epochs;
}

/* The chance of a use, nearly. */
static float chance_in(float rate, float epochs)
{
    float uses = rate * epochs;

    return 1 - 1 / (1 + uses + uses * uses / 2);
}

/* Use that comes and goes within a few epochs counts at its mean, or pages would chase it. */
static float duty_cycle(const struct region *region)
{
    uint16_t recent = (uint16_t)region->history;

    if (__builtin_popcount((uint16_t)(recent ^ region->history >> 1)) < 4)
        return (float)(recent & 1);
    return (float)__builtin_popcount(recent) / 16;
}

/* Corrects the rates where far more or far fewer pages were used than they predict. */
static void read_bits(const struct auto_state *state, struct region *region)
{
    const struct history *seen = &region->seen;
    float epochs = (float)max_u64(seen->window.epochs, seen->idle_epochs);
    float pages = (float)excess_u64(region->mapped_pages, seen->window.later_pages);
    float used = (float)excess_u64(region->referenced_pages, seen->window.later_pages);
    float duty = state->placing ? duty_cycle(region) : (float)(used > 0);
    float least = 0, factor = 1, expected = 0, known = 0;
    bool warmed, cooled;

    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        if (is_unexplained(region, page)) {
            float chance = chance_in(auto_rate(region, page), epochs);

            expected += chance;
            known += region->pages[page].uses ? chance : 0;
        }
    }
    if (pages >= GROUP_PAGES && used >= pages - pages / 16)
        least = fmaxf(BUSY_USES / epochs,
                      state->placing ? duty * rate_of_level((unsigned)state->busy_level) : 0);
    else if ((used ? expected >= GROUP_PAGES && used < expected / 2 : !duty))
        factor = used / expected;

    warmed = pages - expected >= GROUP_PAGES && pages - used < (pages - expected) / 4 &&
             (!state->placing || auto_use_will_last(region));

    cooled = state->placing && used > 0 && known - used > fmaxf(known / 4, GROUP_PAGES);

    /* A short window cannot show that pages are idle for long. */
    used = fmaxf(used - known, 0) / fmaxf(pages - known, 1);
    if (2 * epochs >= WINDOW_EPOCHS || used > region->notes.adaptive.used_share)
        region->notes.adaptive.used_share = fminf(used, 1);

    for (unsigned page = 0; page < CHUNK_PAGES && (least > 0 || factor < 1 || cooled); page++) {
        struct page_info *info = &region->pages[page];
        float rate = rate_estimate(info, 0);
        /* No bit speaks for a longer time than its window. */
        float lowered = fmaxf(fminf(rate, BUSY_USES / epochs) * factor, 0.5F / epochs);

        if (!is_unexplained(region, page))
            continue;
        if (least > 0 && (!info->uses || (warmed && 2 * rate * epochs < BUSY_USES)))
            rate_reset(info, least);
        else if (factor < 1 && lowered < rate / 2)
            rate_reset(info, lowered);
        else if (cooled)
            rate_reset(info, rate);
    }
}

/* One wait gives a page's rate only to within a factor of three. Pages that are alike share all. */
static void pool_waits(struct region *region)
{
    struct auto_notes *notes = &region->notes.adaptive;
    float rate = notes->waits / notes->wait_sum;
    bool alike = -logf(rate) - notes->wait_log_sum / notes->waits < ALIKE_SPREAD;

    for (unsigned page = 0; page < CHUNK_PAGES && alike; page++) {
        struct page_info *info = &region->pages[page];

        if (info->uses && !info->hidden && rate_estimate(info, 0) < SURPRISE_FACTOR * rate)
            rate_adopt(info, rate);
    }
    notes->waits = notes->wait_sum = notes->wait_log_sum = 0;
}

static float mapped_exposure(const struct policy *policy, const struct region *region,
                             const struct page_info *info, float epochs)
{
    float retry = fminf(RETRY_SHARE, rate_exposure(info) / FADE_EPOCHS);
    float share = info->uses ? 0 : fmaxf(1 - region->notes.adaptive.used_share, UNTRIED_SHARE);

    if (auto_state(policy)->placing && !history_is_blind(region) &&
        region->seen.last_use != USE_NONE)
        return 0;
    if (info->policy_state && rate_estimate(info, 0) < MOST_SAMPLED_RATE)
        share = auto_state(policy)->sampled_share / (float)(1 << (info->policy_state - 1));
    /* Without accessed bits, nothing else shows that a whole program has gone quiet. */
    if ((history_is_blind(region) ||
         region->seen.epoch - region->seen.informed_epoch > 2 * WINDOW_EPOCHS) &&
        auto_program_is_quiet(policy->input) && !region->watch.sampled_hot)
        share = 1;
    return epochs * fmaxf(share, retry);
}

void evidence_visit(struct policy *policy, struct region *region)
{
    const struct auto_state *state = auto_state(policy);
    struct auto_notes *notes = &region->notes.adaptive;
    unsigned epochs = notes->visited_epoch ? region->seen.epoch - notes->visited_epoch : 0;
    bool swept =
        state->sweep_epoch && policy->epoch - state->sweep_epoch <= region->seen.window.epochs;

    notes->visited_epoch = region->seen.epoch;
    if (notes->waits >= POOLED_WAITS && region->watched_pages < GROUP_PAGES)
        pool_waits(region);
    if (history_is_blind(region))
        notes->used_share = region->watch.sampled_hot;
    for (unsigned page = 0; page < CHUNK_PAGES && region->mapped_pages; page++) {
        struct page_info *info = &region->pages[page];

        if (!info->known || info->hidden)
            continue;
        if (!info->exposure)
            rate_reset(info, NEW_RATE);
        rate_expose(
            info,
            mapped_exposure(
                policy, region, info,
                (float)(info->uses ? epochs : min_u64(epochs, history_stamp_age(region, page)))));
    }
    if (region->mapped_pages && region->referenced_pages != REFERENCED_UNKNOWN && !swept)
        read_bits(state, region);
}
