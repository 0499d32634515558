#include "background/spill.h"

#include "background/chunk_state.h"
#include "background/dictionary.h"
#include "background/loop.h"
#include "background/pass.h"
#include "background/workers.h"
#include "move/backpressure.h"
#include "move/chunk_state.h"
#include "move/transaction.h"
#include "os/sys.h"
#include "space/directory.h"

/* Pools grow during a spill, so the limits must be read again before long. */
#define SPILL_NS (50 * NS_PER_MS)

/* Victims come from about the coldest sixteenth of a tier, judged from this many of its chunks. */
#define SAMPLE_CHUNKS 32
#define VICTIM_DIVISOR 16

/* Higher scores leave first. The two lowest leave only when nothing else can. */
enum {
    SCORE_HOT,
    SCORE_BUSY,
    SCORE_TOUCHED,                   /* since the last pass; plus the log of the milliseconds */
    SCORE_KNOWN = SCORE_TOUCHED + 3, /* plus the policy's coldness */
    SCORE_COLD = SCORE_KNOWN + 256,
    SCORES
};

/* Where the search for victims goes on. */
static uintptr_t hands[MAX_DOMAINS];

static unsigned score(const struct chunk *chunk, unsigned page, unsigned recency)
{
    if (pageset_has(&chunk->hot, page))
        return SCORE_HOT;
    if (pageset_has(&move_state(chunk)->busy.pages, page) || page_is_shared(chunk, page))
        return SCORE_BUSY;
    if (pageset_has(&chunk->cold, page))
        return SCORE_COLD;
    if (pageset_has(&chunk->fresh, page) && !move_state(chunk)->waits[page] &&
        pass_new_coldness(chunk))
        return SCORE_KNOWN + pass_new_coldness(chunk);
    if (pageset_has(&chunk->touched, page))
        return SCORE_TOUCHED + recency;
    return SCORE_KNOWN + pass_coldness(chunk, page);
}

unsigned spill_tier_for_any_page(unsigned first)
{
    for (unsigned tier = first; tier < tiers.count; tier++) {
        struct store_stats stats;

        if (!tier_is_compressed(tier))
            return tier;
        store_read_stats(tiers.list[tier].store, &stats);
        if (stats.takes_any_page && !stats.is_full)
            return tier;
    }
    return 0;
}

/* The pages that may leave `tier` and score at least `least`. Adds all scores to `histogram`. */
static struct pageset victims(struct chunk *chunk, unsigned tier, unsigned first_target,
                              unsigned least, uint64_t *histogram)
{
    uint64_t idle_ms = excess_u64(sys_now_ns(), chunk->touched_ns) / NS_PER_MS;
    unsigned recency = idle_ms ? 64 - (unsigned)__builtin_clzll(idle_ms) : 0;
    struct pageset pages;

    chunk_claim_locked(chunk);
    pages = chunk_select(chunk, NULL, tier_is_compressed(tier) ? IS_STORED : IS_RESIDENT);
    pages = pageset_without(&pages, &chunk->pinned);
    if (!spill_tier_for_any_page(first_target))
        pages = pageset_without(&pages, &move_state(chunk)->incompressible.pages);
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

/* The lowest score among the victims, and whether any are advised to be cold. */
static unsigned victim_score(struct domain *domain, unsigned tier, unsigned first_target,
                             uint64_t wanted, bool *any_cold)
{
    uint64_t histogram[SCORES] = {0};
    uint64_t chunks = 0;
    uint64_t sampled = 0;
    uint64_t seen = 0;
    uint64_t stride, quota;
    unsigned least = SCORE_COLD;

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
    *any_cold = histogram[SCORE_COLD];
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
        if (page_copy_tier(chunk, page) == tier)
            pageset_add(&clean, page);
    chunk_unclaim_locked(chunk);
    *pages = pageset_without(pages, &clean);
    return pageset_is_empty(&clean) ? 0 : mover_move(mover, chunk, &clean, tier, 0).moved;
}

/* The result is `full` if each tier in turn had no room. */
static struct move_result demote(struct mover *mover, struct chunk *chunk, struct pageset pages,
                                 unsigned first_target)
{
    struct move_result all = {.full = true};

    for (unsigned tier = first_target; tier < tiers.count; tier++)
        all.moved += demote_clean(mover, chunk, &pages, tier);
    for (unsigned tier = first_target; tier < tiers.count && !pageset_is_empty(&pages); tier++) {
        struct move_result result;

        if (tier_is_compressed(tier))
            dictionary_request();
        result = mover_move(mover, chunk, &pages, tier, 0);
        all.moved += result.moved;
        all.full &= result.full;
        /* What one codec refuses, the next may take. What `ram` aborted is busy, not cold. */
        if (!result.full && !tier_is_compressed(tier))
            break;
        for_each_page (page, &pages)
            if (page_tier(chunk, page) >= first_target)
                pageset_remove(&pages, page);
    }
    all.full &= !pageset_is_empty(&pages);
    return all;
}

/* The next chunk of the domain, round and round. */
static struct chunk *advance_hand(struct domain *domain)
{
    uintptr_t *hand = &hands[domain - domains];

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

/* More tasks than threads, so that the threads finish together though chunks differ. */
#define TASKS_PER_THREAD 2

struct spill {
    unsigned tier, first_target;
    uint64_t wanted;
    _Atomic uint64_t moved;
    atomic_bool full;
    uint64_t deadline_ns;
    unsigned threads;

    /* Victims that are chosen and have not moved yet. */
    unsigned task_count;
    uint64_t planned;
    struct spill_task {
        struct chunk *chunk;
        struct pageset pages;
    } tasks[TASKS_PER_THREAD * MAX_MOVERS];
};

static void run_task(struct mover *mover, unsigned number, void *context)
{
    struct spill *job = context;
    const struct spill_task *task = &job->tasks[number];
    struct move_result result = demote(mover, task->chunk, task->pages, job->first_target);

    job->moved += result.moved;
    if (result.full)
        job->full = true;
    task->chunk->domain->counters.forced_pages += result.moved;
    task->chunk->domain->spilling = true;
}

/* Returns whether the spill is over. */
static bool run_tasks(struct mover *mover, struct spill *job)
{
    workers_run(mover, job->threads, run_task, job->task_count, job);
    job->planned = job->task_count = 0;
    return job->moved >= job->wanted || job->full || pass_lock_is_wanted() ||
           (job->moved && sys_now_ns() > job->deadline_ns);
}

enum lap_end {
    LAP_STOPPED,
    LAP_LEFT_VICTIMS,
    LAP_COMPLETE
};

static enum lap_end lap_once(struct mover *mover, struct domain *domain, struct spill *job,
                             unsigned least)
{
    /* Only one thread can move pages in a chunk, so each gets its share from another chunk. */
    const uint64_t share = align_up(job->wanted / job->threads + 1, BATCH_PAGES);
    const unsigned max_tasks = job->threads > 1 ? TASKS_PER_THREAD * job->threads : 1;
    const struct chunk *unfinished = NULL; /* the first in which victims were left */

    for_each_in_lap (chunk, domain) {
        uint64_t quota = min_u64(job->wanted - job->moved - job->planned, share);
        struct pageset pages = {{0}};

        if (chunk->tier_pages[job->tier])
            pages = victims(chunk, job->tier, job->first_target, least, NULL);
        /* A huge page that is all cold moves as a whole. */
        if (pageset_count(&pages) > quota &&
            (!chunk->wants_huge || pageset_count(&pages) < CHUNK_PAGES)) {
            pages = pageset_take_first(&pages, quota);
            unfinished = unfinished ? unfinished : chunk;
        }
        if (!pageset_is_empty(&pages)) {
            job->tasks[job->task_count++] = (struct spill_task){chunk, pages};
            job->planned += pageset_count(&pages);
        }
        if (job->task_count < max_tasks && job->moved + job->planned < job->wanted &&
            !pass_lock_is_wanted())
            continue;
        if (run_tasks(mover, job)) {
            /* Another chunk may have pages that need no room, such as pages of zeros. */
            if (!job->full)
                hands[domain - domains] = (unfinished ? unfinished : chunk)->start;
            return LAP_STOPPED;
        }
    }
    if (run_tasks(mover, job))
        return LAP_STOPPED;
    return unfinished ? LAP_LEFT_VICTIMS : LAP_COMPLETE;
}

/* Takes pages that score at least `least`. False if it stopped before it had seen every chunk. */
static bool lap(struct mover *mover, struct domain *domain, struct spill *job, unsigned least)
{
    enum lap_end end = lap_once(mover, domain, job, least);

    /* Too few chunks had victims to go round. The rest of them leave before any warmer page. */
    if (end == LAP_LEFT_VICTIMS && job->threads > 1) {
        job->threads = 1;
        end = lap_once(mover, domain, job, least);
    }
    return end != LAP_STOPPED;
}

/* Whether the program's faults wait for this spill, or soon will. */
static bool is_pressing(const struct domain *domain)
{
    return domain_excess_pages(domain) > domain_slack_pages(domain, 0) || ram_room_pages() < 0;
}

static void run_laps(struct mover *mover, struct domain *domain, struct spill *job)
{
    bool any_cold;
    unsigned needed = victim_score(domain, job->tier, job->first_target, job->wanted, &any_cold);
    unsigned least = (unsigned)max_u64(needed, SCORE_TOUCHED);

    if (any_cold && least < SCORE_COLD && !lap(mover, domain, job, SCORE_COLD))
        return;
    while (lap(mover, domain, job, least) && least > (job->moved ? needed : SCORE_HOT))
        least = (unsigned)min_u64(least - 1, SCORE_TOUCHED);
}

struct move_result spill(struct mover *mover, struct domain *domain, unsigned tier,
                         unsigned first_target, uint64_t wanted)
{
    uint64_t began_ns = sys_now_ns();
    struct spill job = {tier, first_target, wanted, .deadline_ns = began_ns + SPILL_NS};
    bool pressing = is_pressing(domain);
    unsigned threads;

    if (first_target >= tiers.count || !domain->pages[tier])
        return (struct move_result){0};
    job.threads = threads = pressing ? workers_affordable() : 1;
    run_laps(mover, domain, &job);
    if (pressing && job.moved >= BATCH_PAGES)
        workers_note_pace(threads, job.moved, sys_now_ns() - began_ns);
    return (struct move_result){(unsigned)job.moved, job.full};
}
