#include "background/pass.h"

#include <string.h>

#include "background/accessed.h"
#include "background/billing.h"
#include "background/capacity.h"
#include "background/chunk_state.h"
#include "background/execute.h"
#include "background/growth.h"
#include "background/loop.h"
#include "background/maintenance.h"
#include "background/outlook.h"
#include "background/pressure.h"
#include "background/samples.h"
#include "background/snapshot.h"
#include "background/terms.h"
#include "engine/engine.h"
#include "engine/vmas.h"
#include "move/admission.h"
#include "move/backpressure.h"
#include "move/window.h"
#include "os/contention.h"
#include "os/mem.h"
#include "os/sys.h"
#include "policy/policy.h"
#include "settings/config.h"
#include "space/directory.h"

/* A page can also come into use without a fault of ours or the program's, but seldom does. */
#define PASSES_PER_FULL_SCAN 16

#define MOVES_PER_CONTENTION_SAMPLE 8

/* With a very short interval, a pass would otherwise get nothing done. */
#define MIN_MOVING_NS (20 * NS_PER_MS)

/*
 * While the program uses under a hundredth of a core and nothing is left to move, passes that are
 * long come only after this many times their cost.
 */
#define QUIET_DIVISOR 100
#define QUIET_PASSES 64
#define MIN_RESTED_NS (5 * NS_PER_MS)
#define REST_FACTOR 300

static struct planner {
    struct policy *policy;
    unsigned kind, generation;
    struct bill bill;
    struct epoch_misses misses;
    struct region **regions;
    size_t region_capacity;
    struct policy_plan plan;
    const char *_Atomic choice;
} planners[MAX_DOMAINS] ZEROED_IN_CHILD;

/* From the end of the last pass. */
static struct rest {
    uint64_t began_ns, program_ns, ns;
    unsigned quiet_passes; /* in a row */
} rest ZEROED_IN_CHILD;

static _Atomic uint64_t passes, duration_ns;

static struct epoch end_epoch(unsigned domains_in_all)
{
    uint64_t began_ns = sys_thread_cpu_ns();

    windows_empty();
    billing_spent.windows_ns += sys_thread_cpu_ns() - began_ns;
    for (unsigned number = 0; number < domains_in_all; number++)
        planners[number].misses = admission_end_epoch(&domains[number]);
    return billing_end_epoch(domains_in_all);
}

static void choose_policy(unsigned number, const struct domain_config *own)
{
    static const struct policy_memory memory = {mem_alloc, mem_free};
    struct planner *planner = &planners[number];
    bool in_use = domains[number].in_use;

    if (planner->policy &&
        (!in_use || planner->kind != own->policy || planner->generation != own->generation)) {
        policy_destroy(planner->policy);
        planner->policy = NULL;
    }
    if (planner->policy || !in_use)
        return;
    planner->policy = policy_create(own->policy, &memory, number + 1);
    planner->kind = own->policy;
    planner->generation = own->generation;
    planner->bill = billing_open(&domains[number]);
    planner->plan = (struct policy_plan){0};
}

static size_t list_regions(struct planner *planner, const struct domain *domain)
{
    size_t count = 0;

    for_each_chunk (chunk, 0, ADDRESS_END) {
        if (chunk->domain != domain || (!scan_state(chunk)->region.in_use_pages &&
                                        pageset_is_empty(&scan_state(chunk)->region.changed)))
            continue;
        if (count == planner->region_capacity) {
            size_t capacity = 2 * count + 64;
            struct region **grown =
                mem_grow(planner->regions, count * sizeof(void *), capacity * sizeof(void *));

            if (!grown)
                break;
            planner->regions = grown;
            planner->region_capacity = capacity;
        }
        planner->regions[count++] = &scan_state(chunk)->region;
    }
    return count;
}

static void clear_bits(const struct policy_input *input)
{
    uint64_t began_ns = sys_thread_cpu_ns();

    for (size_t at = 0; at < input->region_count; at++) {
        struct region *region = input->regions[at];
        struct chunk *chunk = chunk_of_region(region);

        if (region->referenced_pages == REFERENCED_UNKNOWN || region->keep_referenced)
            continue;
        if (region->referenced_pages)
            accessed_clear(chunk, NULL);
        scan_state(chunk)->uncleared_passes = 0;
        scan_state(chunk)->explained_pages = 0;
    }
    billing_spent.reading_ns += sys_thread_cpu_ns() - began_ns;
}

/* Returns the CPU time that the domain has cost outside the background thread. */
static uint64_t plan(unsigned number, const struct domain_config *own, const struct epoch *epoch)
{
    struct planner *planner = &planners[number];
    struct domain *domain = &domains[number];
    const char *choice_before = planner->choice;
    struct policy_input input = {
        .region_count = list_regions(planner, domain),
        .tier_count = tiers.count,
        .page_bytes = page_size,
        .slowdown = own->slowdown,
        .alpha = own->alpha,
        .interval_ns = config.interval_ns,
        .pressure = pressure_level(),
        .spare_boundaries = !engine_splits_vmas() ? UINT32_MAX
                            : vmas_spare() > 0    ? (uint64_t)vmas_spare()
                                                  : 0,
        .stored_runs_split = engine_stores_in_vmas(),
        .contention = contention_share(),
        .returned_pages = planner->misses.stayed_pages,
        .is_sweep = planner->misses.is_sweep,
    };

    billing_measure(&planner->bill, domain, epoch, &input);
    domain->spilling = input.forced_pages;
    input.regions = planner->regions;
    map_lock();
    for (unsigned tier = 0; tier < tiers.count; tier++)
        input.tiers[tier] = terms_of_tier(domain, tier);
    map_unlock();

    policy_pass(planner->policy, &input, &planner->plan);
    planner->choice = planner->plan.choice;
    if (planner->choice && planner->choice != choice_before)
        log_debug("domain %s: %s chooses %s", own->name, policy_name(own->policy), planner->choice);
    if (planner->plan.budget_conflict)
        log_warn_once("keeping to `fast` costs more than `slowdown` allows; `fast` wins");
    for (size_t at = 0; at < input.region_count; at++)
        admission_set_earned(chunk_of_region(input.regions[at]), &input.regions[at]->earned);
    admission_allow(domain, planner->plan.usual_misses);
    domain->promotes_in_fault = planner->plan.promotes_in_fault;
    clear_bits(&input);
    return input.lost_ns + input.serving_ns + input.children_ns;
}

/*
 * Busy pages are ranked by the time from their watch to their fault. If hundreds were watched at
 * once, that time would mostly be spent in each other's faults. So they are watched a few at a
 * time, with pauses that leave the program half of its time. Returns how long those were.
 */
static uint64_t execute_in_steps(struct mover *mover, struct chunk *chunk,
                                 const struct policy_move *move, uint64_t most_pause_ns)
{
    struct policy_move step = *move;
    struct pageset left = move->pages;
    uint64_t began_ns = sys_now_ns(), paused_ns = 0;

    while (move->target == MOVE_WATCH && tiers.ram_count > 1 && paused_ns < most_pause_ns &&
           pageset_count(&left) >= WATCH_STEP_PAGES && !pass_lock_is_wanted()) {
        step.pages = pageset_take_first(&left, WATCH_STEP_PAGES);
        execute_move(mover, chunk, &step);
        event_wait(&background_wanted, event_read(&background_wanted),
                   2ULL * WATCH_STEP_PAGES * tiers.list[0].fault_ns);
        paused_ns = sys_now_ns() - began_ns;
    }
    step.pages = left;
    if (!pageset_is_empty(&left))
        execute_move(mover, chunk, &step);
    return paused_ns;
}

/* The domains take turns, so that one long plan does not use up the others' time. */
static void execute_plans(struct mover *mover, uint64_t deadline_ns)
{
    uint64_t began_ns = sys_thread_cpu_ns();
    uint64_t paused_ns = 0;
    bool more = true;

    for (size_t at = 0; more && tiering_is_on() && !pass_lock_is_wanted(); at++) {
        more = false;
        for (unsigned number = 0; number < domain_count; number++) {
            const struct planner *planner = &planners[number];

            if (planner->policy && at < planner->plan.move_count) {
                const struct policy_move *move = &planner->plan.moves[at];

                paused_ns +=
                    execute_in_steps(mover, chunk_of_region(planner->regions[move->region]), move,
                                     excess_u64(config.interval_ns / 2, paused_ns));
                more = sys_now_ns() < deadline_ns + paused_ns;
            }
        }
        capacity_enforce_often(mover);
        if (at % MOVES_PER_CONTENTION_SAMPLE == 0)
            contention_sample();
    }
    billing_spent.moving_ns += sys_thread_cpu_ns() - began_ns;
}

static uint64_t program_cpu_ns(void)
{
    return excess_u64(sys_process_cpu_ns(), sys_thread_cpu_ns());
}

static bool has_run_since(const struct rest *mark, uint64_t elapsed_ns)
{
    return excess_u64(program_cpu_ns(), mark->program_ns) >
           max_u64(elapsed_ns, config.interval_ns) / QUIET_DIVISOR;
}

/* After a pass that took `cost_ns`. */
static void plan_rest(uint64_t cost_ns)
{
    bool quiet = !has_run_since(&rest, sys_now_ns() - rest.began_ns);
    bool all_gone = true;

    for (unsigned number = 0; number < domain_count; number++) {
        const struct policy_plan *plan = &planners[number].plan;

        if (planners[number].policy && (plan->move_count || plan->has_moves_left))
            quiet = false;
        all_gone = all_gone && domains[number].pages[0] <=
                                   domain_in_use_pages(&domains[number]) / QUIET_DIVISOR;
    }
    rest = (struct rest){sys_now_ns(), program_cpu_ns(),
                         .quiet_passes = quiet ? rest.quiet_passes + 1 : 0};
    if (quiet && (all_gone || rest.quiet_passes >= QUIET_PASSES) && cost_ns >= MIN_RESTED_NS)
        rest.ns = cost_ns * REST_FACTOR;
}

void pass_run(struct mover *mover)
{
    struct domain_config configs[MAX_DOMAINS];
    uint64_t began_ns = sys_now_ns(), began_cpu_ns = sys_thread_cpu_ns();
    unsigned count;
    uint32_t bit_ns;
    bool scanned = false, sampled = false;
    struct epoch epoch;
    uint64_t cost_ns;

    map_lock();
    count = domain_count;
    memcpy(configs, config.domains, count * sizeof(*configs));
    map_unlock();
    for (unsigned number = 0; number < count; number++) {
        choose_policy(number, &configs[number]);
        scanned = scanned || (planners[number].policy && planners[number].plan.wants_referenced);
        sampled = sampled || (planners[number].policy && planners[number].plan.wants_samples);
    }
    growth_scan(passes % PASSES_PER_FULL_SCAN == 0);
    scanned = scanned && accessed_read();
    billing_spent.reading_ns += scanned ? accessed_reading_ns() : 0;
    accessed_calibrate();
    bit_ns = accessed_bit_ns();
    epoch = end_epoch(count);
    epoch.sampled_share = samples_collect(sampled);
    cost_ns = excess_u64(epoch.took.background_ns, epoch.took.windows_ns);
    for_each_chunk (chunk, 0, ADDRESS_END) {
        struct domain *domain = chunk->domain;
        uint64_t bits_ns = (uint64_t)snapshot_refresh(chunk, scanned) * bit_ns;

        domain->counters.lost_ns += bits_ns;
        planners[domain - domains].bill.bits_ns += bits_ns;
    }
    for (unsigned number = 0; number < count; number++)
        if (planners[number].policy)
            cost_ns += plan(number, &configs[number], &epoch);
    outlook_update(planners[DEFAULT_DOMAIN].plan.forecast, cost_ns,
                   (uint64_t)(configs[DEFAULT_DOMAIN].slowdown *
                              (double)max_u64(epoch.took.now_ns, epoch.program_ns)));
    duration_ns = sys_now_ns() - began_ns;
    contention_sample();
    execute_plans(mover, sys_now_ns() +
                             max_u64(config.interval_ns - config.interval_ns / 8, MIN_MOVING_NS));
    maintenance_run(mover, began_ns + config.interval_ns);
    plan_rest(sys_thread_cpu_ns() - began_cpu_ns);
    passes++;
}

/* A pass has work for every chunk, and there may be half a million of them. */
bool pass_may_wait(void)
{
    uint64_t waited_ns = sys_now_ns() - rest.began_ns;

    return waited_ns < rest.ns && !has_run_since(&rest, waited_ns);
}

unsigned pass_coldness(const struct chunk *chunk, unsigned page)
{
    const struct policy *policy = planners[chunk->domain - domains].policy;

    if (!policy || !(scan_state(chunk)->region.pages[page].flags & INFO_IN_USE))
        return 0;
    return policy_coldness(policy, &scan_state(chunk)->region, page);
}

unsigned pass_new_coldness(const struct chunk *chunk)
{
    const struct policy *policy = planners[chunk->domain - domains].policy;

    return policy ? policy_new_coldness(policy) : 0;
}

uint64_t pass_count(void)
{
    return passes;
}

uint64_t pass_duration_ns(void)
{
    return duration_ns;
}

const char *pass_choice(int domain)
{
    const char *choice = planners[domain].choice;

    return choice ? choice : "";
}
