#include "policy/plan.h"

#include <math.h>

#define TARGETS (MOVE_UNWATCH + 1)

double plan_time_ns(const struct policy *policy)
{
    const struct policy_input *input = policy->input;

    return (double)max_u64(max_u64(input->program_cpu_ns, input->elapsed_ns),
                           input->interval_ns / 2);
}

uint64_t plan_hidden_pages(const struct policy *policy)
{
    uint64_t pages = 0;

    for (unsigned tier = policy->ram_tiers; tier < policy->input->tier_count; tier++)
        pages += policy->used_pages[tier];
    return pages;
}

float plan_wait_epochs(const struct policy *policy, const struct region *region, unsigned page)
{
    if (region->pages[page].hidden)
        return (float)history_stamp_age(region, page) + 0.5F;
    return fminf(rate_wait_ns(region->waits[page]) / (float)policy->input->interval_ns, 1);
}

bool plan_has_time(const struct policy *policy)
{
    return policy->work_ns <= policy->input->interval_ns / 4 * 3;
}

unsigned plan_pages_in(const struct region *region, unsigned first, unsigned end)
{
    unsigned pages = 0;

    for (unsigned tier = first; tier < end; tier++)
        pages += region->tier_pages[tier];
    return pages;
}

static void mark(struct region *region, unsigned page, unsigned target)
{
    region->pages[page].planned = (target + 1) & 0x1f;
    region->notes.planned_targets |= 1U << target;
}

bool plan_move(struct policy *policy, struct region *region, unsigned page, unsigned tier)
{
    const struct page_info *info = &region->pages[page];
    const struct policy_tier *target = &policy->input->tiers[tier];

    if (!plan_can_move(info) || info->tier == tier)
        return false;
    if (!plan_tier_takes(target, info))
        return false;
    mark(region, page, tier);
    policy->used_pages[info->tier] = excess_u64(policy->used_pages[info->tier], 1);
    policy->used_pages[tier]++;
    policy->work_ns += target->move_ns;
    if (!target->compressed && tier > info->tier)
        watch_note_demotion(region, page);
    if (!target->compressed || !info->hidden)
        history_disturb(region);
    return true;
}

bool plan_watch(struct region *region, unsigned page, unsigned target)
{
    const struct page_info *info = &region->pages[page];

    if (info->planned || (info->flags & (INFO_IN_USE | INFO_PINNED)) != INFO_IN_USE)
        return false;
    if (target == MOVE_WATCH ? info->hidden : !(info->flags & INFO_WATCHED))
        return false;
    mark(region, page, target);
    history_disturb(region);
    return true;
}

void plan_grant_faults(struct policy *policy, double share)
{
    const struct policy_input *input = policy->input;
    double time_ns = (double)max_u64(input->program_cpu_ns, input->elapsed_ns);

    policy->budget.faults =
        fmin(policy->spare_faults, 0) + share * time_ns / fmax(input->tiers[0].fault_ns, 1);
}

void plan_scan(struct policy *policy, void (*visit)(struct policy *policy, struct region *region))
{
    size_t count = policy->input->region_count;

    for (size_t step = 0; step < count && policy->budget.faults > 0; step++)
        visit(policy, policy->input->regions[policy->scan_cursor++ % count]);
}

void plan_watch_where(struct policy *policy, struct region *region,
                      bool (*wanted)(const struct page_info *info))
{
    uint64_t boundaries = watch_boundaries(region), faults = 0;

    for (unsigned page = 0; page < CHUNK_PAGES && boundaries <= policy->budget.boundaries; page++)
        if (wanted(&region->pages[page]))
            faults += plan_watch(region, page, MOVE_WATCH);
    if (region->seen.use == USE_SOME)
        faults = min_u64(faults, region->referenced_pages);
    policy->budget.faults -= (double)faults;
    policy->budget.boundaries -= faults ? boundaries : 0;
}

void plan_watches(struct policy *policy,
                  void (*describe)(const struct policy *policy, const struct region *region,
                                   struct watch_request *request))
{
    size_t count = policy->input->region_count;
    size_t first = policy->watch_cursor;

    /* Starting where the budget last ran out gives every region its turn. */
    for (size_t step = 0; step < count; step++) {
        struct region *region = policy->input->regions[(first + step) % count];
        struct watch_request request = {.sample_epochs = 3, .watch_epochs = 32};
        struct watch_plan watches;

        if (policy->budget.faults > 0)
            policy->watch_cursor = (first + step + 1) % count;
        if (!region->mapped_pages && !region->watched_pages)
            continue;
        describe(policy, region, &request);
        if (!watch_choose(region, &request, &policy->budget, &watches))
            continue;
        for_each_page (page, &watches.watch)
            plan_watch(region, page, MOVE_WATCH);
        for_each_page (page, &watches.unwatch)
            plan_watch(region, page, MOVE_UNWATCH);
    }
    policy->spare_faults = policy->budget.faults;
}

static bool reserve_moves(struct policy *policy, size_t count)
{
    size_t capacity = max_u64(count + count / 2, 64);

    /* A burst of moves must not hold its memory for good. */
    if (count <= policy->move_capacity && policy->move_capacity <= 16 * capacity)
        return true;
    if (policy->moves)
        policy->memory.free(policy->moves, policy->move_capacity * sizeof(*policy->moves));
    policy->moves = policy->memory.alloc(capacity * sizeof(*policy->moves));
    policy->move_capacity = policy->moves ? capacity : 0;
    return policy->moves != NULL;
}

/* `next` is the slot of each target's next move. With no moves to write, this only clears. */
static void collect(struct region *region, uint32_t index, struct policy_move *moves,
                    size_t next[TARGETS])
{
    struct pageset sets[TARGETS] = {0};

    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        struct page_info *info = &region->pages[page];

        if (info->planned) {
            pageset_add(&sets[info->planned - 1], page);
            info->planned = 0;
        }
    }
    for (unsigned target = 0; moves && target < TARGETS; target++)
        if (region->notes.planned_targets >> target & 1)
            moves[next[target]++] = (struct policy_move){index, target, sets[target]};
    region->notes.planned_targets = 0;
}

void plan_finish(struct policy *policy)
{
    const struct policy_input *input = policy->input;
    size_t next[TARGETS] = {0};
    size_t total = 0;
    size_t kept = 0;

    for_each_region (region, policy)
        for (uint32_t rest = region->notes.planned_targets; rest; rest &= rest - 1)
            next[__builtin_ctz(rest)]++;

    /* Highest target first: the quick watches, then each tier's departures before its arrivals. */
    for (unsigned target = TARGETS; target-- > 0;) {
        size_t count = next[target];

        next[target] = total;
        total += count;
    }
    if (!reserve_moves(policy, total))
        total = 0;
    for (size_t index = 0; index < input->region_count; index++)
        if (input->regions[index]->notes.planned_targets)
            collect(input->regions[index], (uint32_t)index, policy->moves, next);

    /* A move may have replaced every watch that was planned for its region. */
    for (size_t at = 0; at < total; at++)
        if (pageset_next(&policy->moves[at].pages, 0) < CHUNK_PAGES)
            policy->moves[kept++] = policy->moves[at];
    policy->result.moves = policy->moves;
    policy->result.move_count = kept;
}
