/*
 * If `used` of a region's mapped `pages` were used in a window of `epochs`, hiding them all costs
 * about `used` faults and finds (pages - used) x epochs of idle page time. The quotient is the
 * region's yield. Regions are hidden best first, while the yield repays a fault and the budget
 * lasts. Windows grow, so a few cold pages among many hot ones are found too, only later.
 */
#include <math.h>

#include "policy/auto/auto.h"

#define YIELD_LEVELS 64
#define LEAST_YIELD 1.5F
#define SETTLE_EVERY_EPOCHS 8
#define WARY_MAX_EPOCHS 1024

/* Accessed bits and faults do not show what a page loses in slow `ram`. This stands for it. */
#define SLOW_RAM_NS 2000

/* The idle time that the default slowdown asks for. */
#define USUAL_IDLE_EPOCHS 10

/*
 * The tier with the best saving, net of the faults on a page that is used at `rate`. `weight` is
 * how many epochs of a whole page's saving one fault is worth.
 */
static unsigned best_tier(const struct policy *policy, double rate, double weight)
{
    const struct policy_input *input = policy->input;
    double fault_ns = fmax(input->tiers[0].fault_ns, 1);
    double ratio = 1;
    double best_gain = -INFINITY;
    unsigned best = 0;

    for (unsigned tier = 1; tier < input->tier_count; tier++) {
        const struct policy_tier *option = &input->tiers[tier];
        double loss_ns =
            option->compressed ? option->fault_ns + option->move_ns / 4.0 : SLOW_RAM_NS;
        double saving, gain;

        /*
         * Tiers are listed fastest first, so a slower one is there for being denser. Their measured
         * ratios cannot show otherwise: each is that of whatever pages the tier got last.
         */
        ratio = option->compressed ? fmax(option->ratio, ratio * 1.1) : 1;
        saving = 1 - option->price / ratio / input->tiers[0].price;
        gain = saving - rate * weight * loss_ns / fault_ns;
        if (saving > 0 && gain > best_gain && plan_room_pages(policy, tier)) {
            best_gain = gain;
            best = tier;
        }
    }
    return best;
}

unsigned reclaim_cheapest_tier(const struct policy *policy)
{
    return best_tier(policy, 0, 0);
}

bool reclaim_is_possible(const struct policy *policy)
{
    unsigned tier = reclaim_cheapest_tier(policy);

    /* A cap says how much fast `ram` to pay for, and leaving part of it empty would gain nothing.
     */
    return tier >= policy->ram_tiers ||
           (tier && policy->input->tiers[0].capacity_pages == CAPACITY_UNLIMITED);
}

static bool may_work(const struct policy *policy, const struct reclaim_terms *terms,
                     double later_ns)
{
    return plan_has_time(policy) && (double)policy->work_ns + later_ns < terms->work_ns;
}

static void demote(struct policy *policy, struct region *region, unsigned page, unsigned tier)
{
    if (tier > region->pages[page].tier && plan_room_pages(policy, tier))
        plan_move(policy, region, page, tier);
}

/*
 * Memory that is swept now and then looks idle in between. When a region has come back in a rush
 * twice, at the cost of the budget, it has to stay idle for longer than it did then.
 */
static void learn_from_refaults(struct region *region, const struct reclaim_terms *terms)
{
    struct auto_notes *notes = &region->notes.adaptive;
    const struct history *seen = &region->seen;
    uint32_t since_epochs = seen->epoch - notes->refault_epoch;

    if (since_epochs > WARY_MAX_EPOCHS)
        notes->wary_epochs = 0;
    if (!terms->overspent || seen->fault_share < 0.5F || seen->faulted_pages < CHUNK_PAGES / 8 ||
        seen->waited_epochs < terms->idle_epochs)
        return;
    if (notes->refault_epoch && since_epochs > terms->idle_epochs &&
        since_epochs < 4U * seen->waited_epochs)
        notes->wary_epochs = (uint16_t)min_u64(seen->waited_epochs * 3U / 2, WARY_MAX_EPOCHS);
    notes->refault_epoch = seen->epoch;
}

static unsigned idle_epochs_needed(const struct region *region, const struct reclaim_terms *terms,
                                   double pressure)
{
    return (unsigned)max_u64(terms->idle_epochs,
                             pressure > 0 ? 0 : region->notes.adaptive.wary_epochs);
}

/* Moves pages that are known to be idle, and those advised to be cold. */
static void take_idle_pages(struct policy *policy, struct region *region,
                            const struct reclaim_terms *terms)
{
    const struct history *seen = &region->seen;
    unsigned needed_epochs = idle_epochs_needed(region, terms, policy->input->pressure);
    unsigned cheapest = reclaim_cheapest_tier(policy);
    bool settle = (seen->epoch + region->index) % SETTLE_EVERY_EPOCHS == 0;
    bool group_is_idle = seen->idle_epochs >= needed_epochs && region->mapped_pages;

    /* A page in a faster compressed tier saves something already, so it can take longer to tell. */
    unsigned stored_epochs = 2 * (unsigned)max_u64(needed_epochs, USUAL_IDLE_EPOCHS);

    /* Around a core, the pages that a watch does not bring back are those that the window found
     * idle. */
    unsigned watched_epochs =
        region->notes.adaptive.had_core &&
                seen->epoch - region->notes.adaptive.hidden_epoch <= needed_epochs
            ? (needed_epochs + 2) / 3
            : needed_epochs;

    if (!plan_pages_in(region, 0, cheapest))
        return;
    if (!(group_is_idle && seen->loose_pages) && !region->watched_pages && !seen->advised_pages &&
        !settle)
        return;
    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        const struct page_info *info = &region->pages[page];
        unsigned idle_epochs = history_idle_epochs(region, page);
        unsigned wait_epochs = info->tier >= policy->ram_tiers
                                   ? stored_epochs
                                   : (info->hidden ? watched_epochs : needed_epochs);

        if (!(info->flags & INFO_IN_USE) || (info->flags & INFO_HOT) || info->tier >= cheapest)
            continue;

        /* Advice is believed until the page has come back at once, twice. */
        if ((info->flags & INFO_COLD) && !history_is_quick(info))
            wait_epochs = 0;
        if (idle_epochs < wait_epochs)
            continue;
        if (!(info->flags & INFO_INCOMPRESSIBLE))
            demote(policy, region, page, cheapest);
        else if (policy->ram_tiers > 1)
            demote(policy, region, page, policy->ram_tiers - 1);
    }
}

static bool is_mostly_stored(const struct policy *policy, const struct region *region)
{
    return plan_pages_in(region, policy->ram_tiers, policy->input->tier_count) >=
           region->in_use_pages / 4U;
}

/* The faults that hiding the group would cost, and 0 or the level of its yield. */
static unsigned offer(const struct policy *policy, const struct region *region,
                      const struct reclaim_terms *terms, unsigned *faults)
{
    const struct window *window = &region->seen.window;
    unsigned needed_epochs = idle_epochs_needed(region, terms, policy->input->pressure);
    unsigned least_epochs = needed_epochs;
    float least_yield = (float)needed_epochs;
    uint64_t loose = excess_u64(region->seen.loose_pages, window->later_pages);
    uint64_t idle_pages = excess_u64(min_u64(loose, window->pages), window->used_pages);
    float yield;

    /* A generous budget takes lower yields, and pages that trickle back soon leave again. */
    if (needed_epochs < USUAL_IDLE_EPOCHS) {
        least_yield = fmaxf(least_yield * least_yield / USUAL_IDLE_EPOCHS, LEAST_YIELD);
        least_epochs = is_mostly_stored(policy, region) ? (unsigned)least_yield : least_epochs;
    }
    if (region->seen.use == USE_UNKNOWN || window->spoiled || window->epochs < least_epochs ||
        region->huge)
        return 0;
    *faults = window->used_pages - watch_known_hot_pages(region);

    /* A low count may only be the TLB's doing: hot pages that it held never set their bits again.
     */
    if (idle_pages < window->used_pages / 8U)
        return 0;
    yield = (float)(idle_pages * window->epochs) / (float)(*faults + 1);
    if (yield < least_yield)
        return 0;
    return (unsigned)fminf(4 * log2f(yield) + 1, YIELD_LEVELS - 1);
}

static void hide_group(struct policy *policy, struct region *region,
                       const struct reclaim_terms *terms)
{
    const struct window *window = &region->seen.window;
    unsigned cheapest = reclaim_cheapest_tier(policy);
    bool spare_quick = watch_known_hot_pages(region) != 0;
    double rate = (double)window->used_pages / window->pages / window->epochs;

    /*
     * A watch spares the used pages an encode and a decode. Where use is even there are no such
     * pages, and waiting to see would only put the saving off.
     */
    bool even = !region->seen.has_core && is_mostly_stored(policy, region);
    unsigned tier = even ? best_tier(policy, rate, terms->idle_epochs / 2.0) : 0;

    region->notes.adaptive.had_core = region->seen.has_core;
    region->notes.adaptive.hidden_epoch = region->seen.epoch;

    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        const struct page_info *info = &region->pages[page];

        if (!history_is_loose(info) || history_stamp_age(region, page) < window->epochs ||
            (spare_quick && history_is_quick(info)))
            continue;
        /* Where its copy most likely is, a shadowed page arrives without being encoded. */
        if (tier > info->tier)
            demote(policy, region, page, info->flags & INFO_SHADOWED ? cheapest : tier);
        else
            plan_watch(region, page, MOVE_WATCH);
    }
}

static void hide_best_groups(struct policy *policy, const struct reclaim_terms *terms)
{
    double level_faults[YIELD_LEVELS] = {0};
    double spare_faults = policy->budget.faults;
    double move_ns = policy->input->tiers[reclaim_cheapest_tier(policy)].move_ns;
    double later_ns = 0;
    unsigned lowest = YIELD_LEVELS;
    unsigned faults = 0;

    for_each_region (region, policy) {
        unsigned level = offer(policy, region, terms, &faults);

        level_faults[level] += faults;
    }
    while (lowest > 1 && spare_faults > 0)
        spare_faults -= level_faults[--lowest];
    if (lowest == YIELD_LEVELS)
        return;

    /* The lowest level gets what the others leave. */
    spare_faults += level_faults[lowest];
    for_each_region (region, policy) {
        unsigned level = offer(policy, region, terms, &faults);
        uint64_t boundaries = watch_boundaries(region);

        if (level < lowest || (level == lowest && spare_faults <= 0) ||
            boundaries > policy->budget.boundaries || !may_work(policy, terms, later_ns))
            continue;
        spare_faults -= level == lowest ? faults : 0;
        policy->budget.faults -= faults;
        policy->budget.boundaries -= boundaries;
        hide_group(policy, region, terms);
        /* Pages that are watched now are to be moved later. */
        if (region->notes.planned_targets >> MOVE_WATCH & 1)
            later_ns += move_ns * (region->seen.window.pages - region->seen.window.used_pages);
    }
}

/* Decoding in the background is far cheaper for the program than a fault on each page. */
static bool fetch_returning(struct policy *policy, struct region *region,
                            const struct reclaim_terms *terms)
{
    float share = fminf(region->seen.fault_share, region->seen.last_fault_share);

    /* A share that falls away was a few hot pages, which are back by now. */
    if (share < terms->fetch_share ||
        region->seen.fault_share < 0.7F * region->seen.last_fault_share ||
        plan_room_pages(policy, 0) < terms->headroom_pages + CHUNK_PAGES)
        return false;
    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        const struct page_info *info = &region->pages[page];

        if (info->tier >= policy->ram_tiers && !(info->flags & INFO_COLD))
            plan_move(policy, region, page, 0);
        else
            plan_watch(region, page, MOVE_UNWATCH);
    }
    return true;
}

void reclaim(struct policy *policy, const struct reclaim_terms *terms)
{
    double fetch_faults = terms->fetch_faults;

    for_each_region (region, policy) {
        learn_from_refaults(region, terms);
        if (fetch_faults > 0 && plan_has_time(policy) && fetch_returning(policy, region, terms))
            fetch_faults -= region->seen.faulted_pages;
    }
    for_each_region (region, policy)
        if (may_work(policy, terms, 0))
            take_idle_pages(policy, region, terms);
    hide_best_groups(policy, terms);
}
