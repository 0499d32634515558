/*
 * `amp`: random where far more is in use than fits, and otherwise whichever of LRU and LFU has had
 * the better hit ratio. Both are emulated all the time, so that they are judged alike, and also
 * while random is in use.
 *
 * Random is for use that nothing can rank. Small pages that are all in use can still be ranked, if
 * their waits show that they differ.
 */
#include "policy/papers/amp.h"

#include "policy/balance.h"
#include "policy/papers/frequency.h"
#include "policy/papers/ranking.h"

#define AVERAGE_EPOCHS 36
#define RANDOM_MARGIN 0.2

/*
 * A pause of the program lengthens the waits that it meets, so each step of watched pages has only
 * a vote on whether pages differ. A third of the votes say so for equal pages, and three quarters
 * under Zipf's law.
 */
#define UNLIKE_SPREAD 0.6F
#define MOST_LEAD 64

enum contender {
    LRU,
    LFU,
    CONTENDERS
};

struct amp_state {
    const struct policy_ops *choice;
    uint64_t hit_pages[CONTENDERS][AVERAGE_EPOCHS];
    unsigned lead; /* of the votes that pages differ */
};

static void amp_observe(struct policy *policy, struct region *region)
{
    unsigned *lead = &((struct amp_state *)policy->state)->lead;
    struct waits step = {0};

    for_each_page (page, &region->touched) {
        if (region->pages[page].known && region->waits[page] && !region->seen.was_huge)
            waits_add(&step, plan_wait_epochs(policy, region, page));
        if (step.count < WATCH_STEP_PAGES)
            continue;
        if (waits_spread(&step) > UNLIKE_SPREAD)
            *lead += *lead < MOST_LEAD;
        else
            *lead -= *lead > 0;
        step = (struct waits){0};
    }
    frequency_observe(policy, region);
}

static uint64_t accessed_pages_of(const struct region *region)
{
    if (region->age_epochs)
        return 0;
    if (region->seen.was_huge || region->seen.last_use != USE_SOME)
        return region->in_use_pages;
    return region->seen.window.spoiled
               ? region->mapped_pages
               : region->seen.window.used_pages + region->seen.window.later_pages;
}

static bool region_rises(const struct policy *policy, const struct region *region)
{
    (void)policy;
    return region->history != 0;
}

/* A small page that is hidden has not been used since, and its fault will say when it is. */
static bool page_rises(const struct policy *policy, const struct region *region, unsigned page)
{
    (void)policy;
    return region->seen.was_huge || !region->pages[page].hidden;
}

void amp_place_by_heat(struct policy *policy)
{
    struct balance_rules rules = {.region_rises = region_rises, .page_rises = page_rises};

    balance(policy, &rules);
    ranking_plan_watches(policy);
}

static bool is_held(const struct region *region, enum contender contender)
{
    return region->notes.amp_holders >> contender & 1;
}

/* As in a real exchange, a region that is in tier 0 wins a tie. */
static unsigned rank(const struct region *region, enum contender contender)
{
    unsigned heat = contender == LRU ? lru_region_heat(region) : lfu_region_heat(region);

    return 2 * heat + is_held(region, contender);
}

static void emulate(struct policy *policy, enum contender contender)
{
    uint64_t pages[2 * HEAT_LEVELS] = {0};
    uint64_t room = policy->input->tiers[0].capacity_pages;

    for_each_region (region, policy)
        pages[rank(region, contender)] += region->in_use_pages;
    for (unsigned level = 2 * HEAT_LEVELS; level-- > 0;) {
        pages[level] = min_u64(pages[level], room);
        room -= pages[level];
    }
    for_each_region (region, policy) {
        uint64_t *left = &pages[rank(region, contender)];
        unsigned held = 2 * *left > region->in_use_pages;

        *left = excess_u64(*left, region->in_use_pages);
        region->notes.amp_holders =
            (uint8_t)((region->notes.amp_holders & ~(1U << contender)) | held << contender);
    }
}

static const struct policy_ops *choose(struct policy *policy, struct amp_state *state)
{
    uint64_t total_pages = 0;
    uint64_t accessed_pages = 0;
    uint64_t sums[CONTENDERS] = {0};

    for_each_region (region, policy) {
        total_pages += region->in_use_pages;
        accessed_pages += accessed_pages_of(region);
    }
    for (enum contender contender = LRU; contender < CONTENDERS; contender++) {
        uint64_t *hits = &state->hit_pages[contender][policy->epoch % AVERAGE_EPOCHS];

        *hits = 0;
        for_each_region (region, policy)
            if (!region->age_epochs && is_held(region, contender))
                *hits += region->in_use_pages;
        for (unsigned epoch = 0; epoch < AVERAGE_EPOCHS; epoch++)
            sums[contender] += state->hit_pages[contender][epoch];
        emulate(policy, contender);
    }
    if ((double)accessed_pages >
            (double)policy->input->tiers[0].capacity_pages + RANDOM_MARGIN * (double)total_pages &&
        state->lead < MOST_LEAD / 2)
        return &random_ops;
    return sums[LRU] > sums[LFU] ? &lru_ops : &lfu_ops;
}

static void amp_plan(struct policy *policy)
{
    struct amp_state *state = (struct amp_state *)policy->state;
    const struct policy_ops *choice = choose(policy, state);

    /* policy_coldness() reads this from other threads. */
    __atomic_store_n(&state->choice, choice, __ATOMIC_RELAXED);
    policy->result.choice = choice->name;
    if (choice == &random_ops) {
        amp_place_at_random(policy);
        ranking_plan_watches(policy);
    } else {
        amp_place_by_heat(policy);
    }
}

static uint8_t amp_heat(const struct policy *policy, const struct region *region, unsigned page)
{
    const struct amp_state *state = (const struct amp_state *)policy->state;
    const struct policy_ops *choice = __atomic_load_n(&state->choice, __ATOMIC_RELAXED);

    return (choice ? choice : &random_ops)->heat(policy, region, page);
}

const struct policy_ops amp_ops = {
    .name = "amp",
    .state_bytes = sizeof(struct amp_state),
    .observe = amp_observe,
    .plan = amp_plan,
    .heat = amp_heat,
};
