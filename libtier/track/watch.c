#include "track/watch.h"

#include <string.h>

/* Runs, not single pages, because each costs the mprotect engine two mappings. */
#define SAMPLE_RUNS 4
#define SAMPLE_RUN_PAGES 2

#define BLIND_GAP_MIN_EPOCHS 4
#define BLIND_GAP_MAX_EPOCHS 16

/* A sample splits a huge page. Other regions that look full may be shared with a forked child. */
#define DOUBT_HUGE_EPOCHS 12
#define DOUBT_SHARED_EPOCHS 128
#define DOUBT_GAP_MAX_EPOCHS 2048

#define PROBE_GAP_MIN_EPOCHS 4
#define PROBE_GAP_MAX_EPOCHS 32

#define RELEASE_EVERY_EPOCHS 8

static bool can_watch(const struct page_info *info)
{
    return !info->hidden && (info->flags & (INFO_IN_USE | INFO_PINNED | INFO_HOT)) == INFO_IN_USE;
}

static uint16_t grow_gap(unsigned gap_epochs, unsigned factor, unsigned least, unsigned most)
{
    return (uint16_t)min_u64(max_u64((uint64_t)gap_epochs * factor, least), most);
}

/* If fewer pages were used than should have been, some have gone cold, and nothing says which. */
static bool covers(unsigned used_pages, unsigned expected_pages)
{
    return used_pages >= expected_pages - expected_pages / 16;
}

uint64_t watch_boundaries(const struct region *region)
{
    const struct window *window = &region->seen.window;
    unsigned unused = window->pages - window->used_pages;

    return 2 * min_u64(window->used_pages + window->later_pages, unused) + 2;
}

static bool sample_is_due(const struct region *region, const struct watch_request *request)
{
    const struct watch_state *state = &region->watch;
    uint32_t since_epochs = region->seen.epoch - state->sample_epoch;

    if (history_is_blind(region))
        return since_epochs >= min_u64(state->sample_gap_epochs, BLIND_GAP_MAX_EPOCHS);
    return !request->whole_regions && since_epochs >= state->sample_gap_epochs &&
           region->seen.full_epochs >= (region->huge ? DOUBT_HUGE_EPOCHS : DOUBT_SHARED_EPOCHS) &&
           region->seen.last_use == USE_ALL;
}

static void begin_sample(struct region *region, struct watch_budget *budget,
                         struct watch_plan *plan)
{
    struct watch_state *state = &region->watch;
    uint64_t mix = (region->index * 0x10001 + region->seen.epoch) * UINT64_C(0x9e3779b97f4a7c15);
    uint16_t pages[CHUNK_PAGES];
    unsigned count = 0;

    for (unsigned page = 0; page < CHUNK_PAGES; page++)
        if (can_watch(&region->pages[page]))
            pages[count++] = (uint16_t)page;

    /* One run from each quarter, so that neither a stride nor a hot half can hide from it. */
    for (unsigned run = 0; run < SAMPLE_RUNS && count; run++) {
        unsigned first =
            (run * 256 + (uint8_t)(mix >> (56 - 8 * run))) * count / (SAMPLE_RUNS * 256);

        for (unsigned at = first; at < first + SAMPLE_RUN_PAGES && at < count; at++)
            pageset_add(&plan->watch, pages[at]);
    }
    state->sample = plan->watch;
    state->sample_pages = (uint8_t)pageset_count(&plan->watch);
    state->sample_hits = 0;
    state->sample_is_set = false;
    state->sample_epoch = region->seen.epoch;
    state->sample_gap_epochs =
        history_is_blind(region)
            ? grow_gap(state->sample_gap_epochs, 2, BLIND_GAP_MIN_EPOCHS, BLIND_GAP_MAX_EPOCHS)
            : grow_gap(state->sample_gap_epochs, 4, 2 * DOUBT_HUGE_EPOCHS, DOUBT_GAP_MAX_EPOCHS);
    budget->faults -= state->sample_pages;
    budget->boundaries -= (uint64_t)2 * SAMPLE_RUNS;
}

static void follow_sample(struct region *region, unsigned sample_epochs, struct watch_plan *plan)
{
    struct watch_state *state = &region->watch;
    unsigned unused;

    for_each_page (page, &state->sample) {
        if (pageset_has(&region->touched, page)) {
            state->sample_hits++;
            pageset_remove(&state->sample, page);
        } else {
            state->sample_is_set |= region->pages[page].hidden;
        }
    }
    /* An unused page may have been demoted meanwhile, which ends its watch. */
    unused = state->sample_is_set ? pageset_count(&state->sample) : 0;
    if (unused && region->seen.epoch - state->sample_epoch < sample_epochs)
        return;

    /* With neither, the engine refused the watches. */
    if (unused || state->sample_hits) {
        state->sampled_cold = 3 * unused >= unused + state->sample_hits;
        state->sampled_hot = !state->sampled_cold;
    }
    if (!state->sampled_cold)
        plan->unwatch = state->sample;
    state->sample_pages = 0;
}

static void probe(struct region *region, struct watch_budget *budget, struct watch_plan *plan)
{
    struct watch_state *state = &region->watch;
    const struct window *window = &region->seen.window;
    unsigned used = window->used_pages + window->later_pages;

    /*
     * Pages that are probably in use are spared, as long as the count of used pages bears that out.
     */
    bool spare_quick = !state->sampled_cold && covers(used, window->likely_pages);
    bool spare_lately = !state->sampled_cold && covers(used, window->lately_pages);
    uint64_t faults =
        excess_u64(used, spare_quick ? window->likely_pages : spare_lately * window->lately_pages);
    uint64_t boundaries = watch_boundaries(region);

    if (state->sampled_cold) {
        faults = region->mapped_pages * (2U * state->sample_hits + 1) /
                 (2 * SAMPLE_RUNS * SAMPLE_RUN_PAGES + 2);
        boundaries = 2 * faults + 2;
    }
    if (boundaries > budget->boundaries)
        return;
    for (unsigned page = 0; page < CHUNK_PAGES; page++)
        if (can_watch(&region->pages[page]) &&
            !(spare_quick && history_is_quick(&region->pages[page])) &&
            !(spare_lately && history_faulted_lately(region, page)))
            pageset_add(&plan->watch, page);

    if (region->seen.epoch - state->probe_epoch > 2 * PROBE_GAP_MAX_EPOCHS)
        state->probe_gap_epochs = 0;
    state->probe_gap_epochs =
        grow_gap(state->probe_gap_epochs, 2, PROBE_GAP_MIN_EPOCHS, PROBE_GAP_MAX_EPOCHS);
    state->probe_epoch = region->seen.epoch;
    state->sampled_cold = false;
    budget->faults -= (double)faults;
    budget->boundaries -= boundaries;
}

/*
 * Beside pages in use, a watch is the only way to see the use move. In a region that is idle
 * throughout, accessed bits show it for nothing.
 */
static void release(struct region *region, const struct watch_request *request,
                    struct watch_plan *plan)
{
    bool needed = request->needs_pages && region->age_epochs < request->watch_epochs;

    if (history_is_blind(region) || needed)
        return;
    for (unsigned page = 0; page < CHUNK_PAGES; page++)
        if ((region->pages[page].flags & INFO_WATCHED) &&
            history_idle_epochs(region, page) >= request->watch_epochs)
            pageset_add(&plan->unwatch, page);
}

/* Idle pages that joined a busy group would have to be sorted out of it again, at its expense. */
static void rewatch(struct region *region, const struct watch_request *request,
                    struct watch_budget *budget, struct watch_plan *plan)
{
    bool wanted = request->needs_pages && (region->seen.last_use != USE_NONE) &&
                  budget->boundaries >= watch_boundaries(region);

    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        struct page_info *info = &region->pages[page];

        if (wanted && info->rewatch && can_watch(info) && history_stamp_age(region, page))
            pageset_add(&plan->watch, page);
        info->rewatch = false;
    }
    budget->boundaries -= wanted ? watch_boundaries(region) : 0;
    region->watch.rewatch = false;
}

void watch_note_demotion(struct region *region, unsigned page)
{
    if (region->pages[page].flags & INFO_WATCHED) {
        region->pages[page].rewatch = true;
        region->watch.rewatch = true;
        region->watch.demoted_epoch = region->seen.epoch;
    }
}

bool watch_choose(struct region *region, const struct watch_request *request,
                  struct watch_budget *budget, struct watch_plan *plan)
{
    struct watch_state *state = &region->watch;
    bool may_watch = budget->faults > 0 && region->mapped_pages;
    bool probe_is_due = request->needs_pages && request->mixed &&
                        region->seen.epoch - state->probe_epoch >= state->probe_gap_epochs;

    memset(plan, 0, sizeof(*plan));
    if (history_is_blind(region) && region->seen.faulted_pages > 4 * SAMPLE_RUNS * SAMPLE_RUN_PAGES)
        state->sample_gap_epochs = 0;
    if (state->sample_pages)
        follow_sample(region, request->sample_epochs, plan);
    else if (state->rewatch && state->demoted_epoch != region->seen.epoch)
        rewatch(region, request, budget, plan);
    else if (may_watch && (state->sampled_cold || probe_is_due))
        probe(region, budget, plan);
    else if (may_watch && budget->boundaries >= (uint64_t)2 * SAMPLE_RUNS &&
             sample_is_due(region, request))
        begin_sample(region, budget, plan);
    else if (region->watched_pages && region->seen.epoch % RELEASE_EVERY_EPOCHS == 0)
        release(region, request, plan);
    else
        return false;
    return true;
}
