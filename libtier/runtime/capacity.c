#include "runtime/capacity.h"

#include "move/budget.h"
#include "move/census.h"
#include "move/shadow.h"
#include "os/log.h"
#include "os/sys.h"
#include "runtime/background.h"
#include "runtime/dictionary.h"
#include "runtime/pass.h"
#include "runtime/survey.h"
#include "space/directory.h"

#define BUSY_TICK_NS (2 * NS_PER_MS)
#define GROWING_TICK_NS (10 * NS_PER_MS)
#define CAPPED_TICK_NS (50 * NS_PER_MS)
#define STUCK_REST_NS (100 * NS_PER_MS)
#define UNLIMITED_REST_NS NS_PER_S

/* Victims come from about the coldest sixteenth of a tier, judged from this many of its chunks. */
#define SAMPLE_CHUNKS 32
#define VICTIM_DIVISOR 16

/* The policy's coldness, from SCORE_KNOWN up. Below and around that, pages that just came. */
#define SCORE_KNOWN 3
#define SCORES (SCORE_KNOWN + 256 + 1)

/* A child keeps an eighth decompressed, and twice as much each time that it has thrashed this long.
 */
#define CLEAN_DIVISOR 8
#define MIN_CLEAN_BYTES (4 * MIB)
#define THRASHING_FAULTS_PER_PAGE 32

static struct capacity {
    uintptr_t hands[MAX_DOMAINS]; /* where the search for victims goes on */
    uint64_t retry_ns[MAX_DOMAINS], counted_ns[MAX_DOMAINS];
    uint64_t next_limits_ns;
    bool watching_limits;
    uint64_t next_look_ns;
    long parent_pid; /* 0 unless clean pages are limited */
    uint64_t faults_at_limit[MAX_DOMAINS];
} state;

static unsigned score(const struct chunk *chunk, unsigned page, unsigned recency)
{
    if (pageset_has(&chunk->hot, page) || pageset_has(&chunk->busy.pages, page))
        return 0;
    if (pageset_has(&chunk->cold, page))
        return SCORES - 1;
    if (pageset_has(&chunk->touched, page))
        return recency;
    return SCORE_KNOWN + pass_coldness(chunk, page);
}

/* The pages that may leave `tier` and score at least `least`. Adds all scores to `histogram`. */
static struct pageset victims(struct chunk *chunk, unsigned tier, unsigned first_target,
                              unsigned least, uint64_t *histogram)
{
    uint64_t idle_ms = excess_u64(sys_now_ns(), chunk->touched_ns) / NS_PER_MS;
    unsigned recency = idle_ms ? 64 - (unsigned)__builtin_clzll(idle_ms) : 0;
    struct pageset pages;

    chunk_claim_locked(chunk);
    pages = chunk_select(chunk, NULL, IS_RESIDENT);
    pages = pageset_without(&pages, &chunk->pinned);
    if (tier_is_compressed(first_target))
        pages = pageset_without(&pages, &chunk->incompressible.pages);
    for_each_page (page, &pages) {
        unsigned points = page_tier(chunk, page) == tier ? score(chunk, page, recency) : SCORES;

        if (histogram && points < SCORES)
            histogram[points]++;
        if (points < least || points == SCORES)
            pageset_remove(&pages, page);
    }
    chunk_unclaim_locked(chunk);
    return pages;
}

static unsigned victim_score(struct domain *domain, unsigned tier, unsigned first_target,
                             uint64_t wanted)
{
    uint64_t histogram[SCORES] = {0};
    uint64_t chunks = 0;
    uint64_t sampled = 0;
    uint64_t seen = 0;
    uint64_t stride, quota;
    unsigned least = SCORES - 1;

    for_each_chunk (chunk, 0, ADDRESS_END)
        chunks += chunk->domain == domain && chunk->tier_pages[tier];
    stride = chunks / SAMPLE_CHUNKS + 1;
    for_each_chunk (chunk, 0, ADDRESS_END)
        if (chunk->domain == domain && chunk->tier_pages[tier] && seen++ % stride == 0)
            victims(chunk, tier, first_target, 0, histogram);
    for (unsigned points = 0; points < SCORES; points++)
        sampled += histogram[points];
    quota = max_u64(wanted / stride, sampled / VICTIM_DIVISOR) + 1;
    for (; least > 0 && histogram[least] < quota; least--)
        quota -= histogram[least];
    return least;
}

/* Takes out of `pages` those whose copy lies in `tier`, and sends them there. */
static unsigned demote_clean(struct mover *mover, struct chunk *chunk, struct pageset *pages,
                             unsigned tier)
{
    struct pageset clean = {{0}};

    if (!chunk->copy_pages[tier])
        return 0;
    chunk_claim_locked(chunk);
    for_each_page (page, pages)
        if (chunk->copy_tiers[page] == tier)
            pageset_add(&clean, page);
    chunk_unclaim_locked(chunk);
    *pages = pageset_without(pages, &clean);
    return pageset_is_empty(&clean) ? 0 : mover_move(mover, chunk, &clean, tier, 0).moved;
}

static unsigned demote(struct mover *mover, struct chunk *chunk, struct pageset pages,
                       unsigned first_target)
{
    unsigned moved = 0;

    for (unsigned tier = first_target; tier < tiers.count; tier++)
        moved += demote_clean(mover, chunk, &pages, tier);
    for (unsigned tier = first_target; tier < tiers.count && !pageset_is_empty(&pages); tier++) {
        struct move_result result;

        if (tier_is_compressed(tier))
            dictionary_request();
        result = mover_move(mover, chunk, &pages, tier, 0);
        moved += result.moved;
        /* What one codec refuses, the next may take. What a `ram` tier aborted is busy, not cold.
         */
        if (!result.full && !tier_is_compressed(tier))
            break;
        for_each_page (page, &pages)
            if (page_tier(chunk, page) >= first_target)
                pageset_remove(&pages, page);
    }
    return moved;
}

static void keep_first(struct pageset *pages, uint64_t count)
{
    for_each_page (page, pages) {
        if (count)
            count--;
        else
            pageset_remove(pages, page);
    }
}

/* The next chunk of the domain, round and round. */
static struct chunk *advance_hand(struct domain *domain)
{
    uintptr_t *hand = &state.hands[domain - domains];

    for (unsigned lap = 0; lap < 2; lap++, *hand = 0) {
        for_each_chunk (chunk, *hand, ADDRESS_END) {
            if (chunk->domain == domain) {
                *hand = chunk->start + chunk_size;
                return chunk;
            }
        }
    }
    return NULL;
}

#define for_each_in_lap(name, domain)                                                              \
    for (struct chunk * (name) = advance_hand(domain), *first = (name); name;                      \
         (name) = lap_next(domain, first, name))

/* NULL once the hand has come round to `first`, or past it. */
static struct chunk *lap_next(struct domain *domain, const struct chunk *first,
                              const struct chunk *last)
{
    struct chunk *next = advance_hand(domain);

    return next && next->start - first->start > last->start - first->start ? next : NULL;
}

/* Moves the coldest `wanted` pages out of `tier`. Returns how many went. */
static uint64_t spill(struct mover *mover, struct domain *domain, unsigned tier,
                      unsigned first_target, uint64_t wanted)
{
    uint64_t deadline_ns = sys_now_ns() + CAPPED_TICK_NS;
    uint64_t moved = 0;
    unsigned least;

    if (first_target >= tiers.count || !domain->pages[tier])
        return 0;
    for (least = victim_score(domain, tier, first_target, wanted);; least = 0) {
        for_each_in_lap (chunk, domain) {
            struct pageset pages;

            if (!chunk->tier_pages[tier])
                continue;
            pages = victims(chunk, tier, first_target, least, NULL);
            /* A huge page that is all cold moves as a whole. */
            if (!chunk->wants_huge || pageset_count(&pages) < CHUNK_PAGES)
                keep_first(&pages, wanted - moved);
            moved += demote(mover, chunk, pages, first_target);
            /* Pools grow meanwhile, so the limits must be read again before long. */
            if (moved >= wanted || pass_lock_is_wanted() || (moved && sys_now_ns() > deadline_ns)) {
                state.hands[domain - domains] = chunk->start;
                break;
            }
        }
        if (moved || !least)
            break;
    }
    domain->counters.forced_pages += moved;
    return moved;
}

static void limit_clean_pages(struct mover *mover, struct domain *domain)
{
    uint64_t *faults_at_limit = &state.faults_at_limit[domain - domains];

    if (!budget_clean_excess_pages(domain))
        return;
    if (domain->counters.faults - *faults_at_limit >
        THRASHING_FAULTS_PER_PAGE * domain_in_use_pages(domain)) {
        *faults_at_limit = domain->counters.faults;
        domain->clean_limit_pages = 2 * domain->clean_limit_pages;
    }
    for_each_in_lap (chunk, domain) {
        struct pageset pages;

        if (!chunk_count(chunk, IS_SHADOWED))
            continue;
        pages = chunk_select(chunk, NULL, IS_SHADOWED);
        for (unsigned tier = tiers.ram_count; tier < tiers.count; tier++)
            demote_clean(mover, chunk, &pages, tier);
        if (domain_clean_pages(domain) + budget_slack_pages(domain, 0) <= domain->clean_limit_pages)
            return;
    }
    /* What is left cannot go, so nobody should wait for it. */
    domain->clean_limit_pages = max_u64(domain->clean_limit_pages, domain_clean_pages(domain));
}

/* Near the limit of the cgroup or of all nodes, only compression helps, and the slowest `ram` tier
 * goes first. */
static uint64_t relieve_ram(struct mover *mover, struct domain *domain)
{
    uint64_t moved = 0;

    for (unsigned tier = tiers.count; tier-- > 1 && ram_room_pages() < 0;)
        shadows_reclaim(tier, (uint64_t)-ram_room_pages(), NULL);
    for (unsigned tier = tiers.ram_count; tier-- > 0;) {
        int64_t room = ram_room_pages() - (int64_t)domain->promised_pages;

        if (room < 0)
            moved += spill(mover, domain, tier, tiers.ram_count,
                           (uint64_t)-room + budget_slack_pages(domain, tier));
    }
    return moved;
}

/* Without this count, pages that cannot leave would have the working set evicted without end. */
static void count_immovable(struct domain *domain)
{
    uint64_t *counted_ns = &state.counted_ns[domain - domains];
    bool must_compress =
        tiers.ram_count == 1 || domain_room_pages(domain, tiers.ram_count - 1) <= 0;
    uint64_t count = 0;

    if ((!domain->immovable_pages && domain_room_pages(domain, 0) >= 0) ||
        sys_now_ns() < *counted_ns + GROWING_TICK_NS)
        return;
    for_each_chunk (chunk, 0, ADDRESS_END) {
        struct pageset pages;

        if (chunk->domain != domain || !chunk->tier_pages[0])
            continue;
        chunk_claim_locked(chunk);
        pages = must_compress ? pageset_union(&chunk->pinned, &chunk->incompressible.pages)
                              : chunk->pinned;
        for_each_page (page, &pages)
            count += state_in(page_state(chunk, page), IS_RESIDENT) && page_tier(chunk, page) == 0;
        chunk_unclaim_locked(chunk);
    }
    domain->immovable_pages = count;
    *counted_ns = sys_now_ns();
}

/* Returns whether there is more to do at once. */
static bool reclaim_domain(struct mover *mover, struct domain *domain)
{
    uint64_t *retry_ns = &state.retry_ns[domain - domains];
    uint64_t moved;

    limit_clean_pages(mover, domain);
    if (sys_now_ns() < *retry_ns)
        return false;
    count_immovable(domain);
    moved = relieve_ram(mover, domain);
    for (unsigned tier = tiers.ram_count; tier-- > 0;) {
        int64_t room = domain_room_pages(domain, tier);

        if (room < 0 && tier > 0 && shadows_reclaim(tier, (uint64_t)-room, NULL))
            room = domain_room_pages(domain, tier);
        if (room < 0)
            moved += spill(mover, domain, tier, tier + 1,
                           (uint64_t)-room + budget_slack_pages(domain, tier));
    }
    domain->reclaim_stuck = !moved && domain_room_pages(domain, 0) < 0 && !pass_lock_is_wanted();
    if (domain->reclaim_stuck)
        *retry_ns = sys_now_ns() + STUCK_REST_NS;
    if (domain->immovable_pages > domain_cap_pages(domain) ||
        (domain->reclaim_stuck &&
         budget_excess_pages(domain) > CHUNK_PAGES + budget_slack_pages(domain, 0)))
        log_warn_once("tier 0 is over its size, and no page can leave it: they are incompressible "
                      "or pinned, or the other tiers are full");
    budget_progress();
    return moved && budget_excess_pages(domain);
}

static void end_clean_limit_if_orphaned(void)
{
    if (!state.parent_pid || sys_certain(SYS_getppid) == state.parent_pid)
        return;
    state.parent_pid = 0;
    for (unsigned number = 0; number < domain_count; number++)
        domains[number].clean_limit_pages = 0;
}

uint64_t capacity_enforce(struct mover *mover)
{
    uint64_t rest_ns = UNLIMITED_REST_NS;
    bool capped = tiers.several_nodes;

    end_clean_limit_if_orphaned();
    for (unsigned number = 0; number < domain_count; number++)
        capped = capped || (domains[number].in_use && domain_is_capped(&domains[number]));
    if (capped)
        rest_ns = survey_capped() ? GROWING_TICK_NS : CAPPED_TICK_NS;
    if (sys_now_ns() >= state.next_limits_ns) {
        state.watching_limits = survey_limits() || tiers.several_nodes;
        state.next_limits_ns =
            sys_now_ns() +
            (state.watching_limits ? min_u64(rest_ns, CAPPED_TICK_NS) : UNLIMITED_REST_NS);
    }
    if (state.watching_limits)
        rest_ns = min_u64(rest_ns, CAPPED_TICK_NS);
    for (unsigned number = 0; number < domain_count; number++)
        if (domains[number].in_use && reclaim_domain(mover, &domains[number]))
            rest_ns = 0;
    return rest_ns;
}

void capacity_enforce_often(struct mover *mover)
{
    if (sys_now_ns() >= state.next_look_ns)
        state.next_look_ns = capacity_enforce(mover) ? sys_now_ns() + BUSY_TICK_NS : 0;
}

void capacity_after_fork_child(int parent_pid)
{
    state = (struct capacity){0};
    for (unsigned number = 0; number < domain_count; number++) {
        struct domain *domain = &domains[number];
        uint64_t stored = 0;

        for (unsigned tier = tiers.ram_count; tier < tiers.count; tier++)
            stored += domain->pages[tier];
        domain->clean_limit_pages =
            stored ? domain_clean_pages(domain) +
                         max_u64(stored / CLEAN_DIVISOR, MIN_CLEAN_BYTES / page_size)
                   : 0;
        state.faults_at_limit[number] = domain->counters.faults;
    }
    state.parent_pid = parent_pid;
}
