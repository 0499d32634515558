#include "replay/machine.h"
#include "random.h"
#include "track/rate.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define PAGE_BYTES 4096
#define SPILL_PAGES 128

const struct machine_tier machine_fast_ram = {{.capacity_pages = CAPACITY_UNLIMITED,
                                               .ratio = 1,
                                               .price = 1,
                                               .fault_ns = 12000,
                                               .move_ns = 3000},
                                              .access_ns = 100};
const struct machine_tier machine_slow_ram = {{.capacity_pages = CAPACITY_UNLIMITED,
                                               .ratio = 1,
                                               .price = 1.0 / 3,
                                               .fault_ns = 12000,
                                               .move_ns = 3000},
                                              .access_ns = 300};

/*
 * In a live Redis under `sigbus` a miss costs 45 us with its eviction, and a zstd decode 5 more
 * than an lz4 one. Half of the evictions need an encode. Caches are cold there, unlike in a loop.
 */
const struct machine_tier machine_lz4 = {.terms = {.compressed = true,
                                                   .capacity_pages = CAPACITY_UNLIMITED,
                                                   .ratio = 2.79,
                                                   .price = 1,
                                                   .fault_ns = 35000,
                                                   .move_ns = 9000}};
const struct machine_tier machine_zstd = {.terms = {.compressed = true,
                                                    .capacity_pages = CAPACITY_UNLIMITED,
                                                    .ratio = 4.31,
                                                    .price = 1,
                                                    .fault_ns = 40000,
                                                    .move_ns = 16000}};

void *must_allocate(size_t bytes)
{
    void *block = calloc(1, max_u64(bytes, 1));

    if (!block) {
        fprintf(stderr, "replay: out of memory for %zu bytes\n", bytes);
        exit(1);
    }
    return block;
}

static void release(void *block, size_t bytes)
{
    (void)bytes;
    free(block);
}

struct machine_config machine_defaults(size_t regions)
{
    return (struct machine_config){
        .regions = regions,
        .tiers = {machine_fast_ram},
        .tier_count = 1,
        .compute_ns = 100,
        .bit_ns = 115,
        .interval_ns = NS_PER_S,
        .slowdown = 0.05,
        .alpha = 0.5,
        .max_boundaries = UINT32_MAX,
    };
}

void machine_add_tier(struct machine_config *config, const struct machine_tier *tier)
{
    config->tiers[config->tier_count++] = *tier;
}

void machine_set_policy(struct machine *machine, const char *policy)
{
    static const struct policy_memory memory = {must_allocate, release};

    for (unsigned kind = 0; policy_name(kind); kind++) {
        if (strcmp(policy_name(kind), policy) == 0) {
            policy_destroy(machine->policy);
            machine->policy = policy_create(kind, &memory, 1);
            machine->plan = (struct policy_plan){0};
            return;
        }
    }
    fprintf(stderr, "replay: there is no policy \"%s\"\n", policy);
    exit(2);
}

struct machine *machine_create(const struct machine_config *config, const char *policy)
{
    struct machine *machine = must_allocate(sizeof(*machine));

    machine->config = *config;
    machine->pages = must_allocate(machine_page_count(machine) * sizeof(*machine->pages));
    machine->waits = must_allocate(machine_page_count(machine));
    machine->seed = 1;
    machine->regions = must_allocate(config->regions * sizeof(struct region *));
    for (size_t index = 0; index < config->regions; index++) {
        machine->regions[index] = must_allocate(sizeof(struct region));
        machine->regions[index]->index = index;
        machine->regions[index]->waits = &machine->waits[index * CHUNK_PAGES];
    }
    machine_set_policy(machine, policy);
    return machine;
}

void machine_destroy(struct machine *machine)
{
    policy_destroy(machine->policy);
    for (size_t index = 0; index < machine->config.regions; index++)
        free(machine->regions[index]);
    free(machine->regions);
    free(machine->pages);
    free(machine->waits);
    free(machine);
}

size_t machine_page_count(const struct machine *machine)
{
    return machine->config.regions * CHUNK_PAGES;
}

static struct region *region_of(const struct machine *machine, size_t page)
{
    return machine->regions[page / CHUNK_PAGES];
}

struct page_info *machine_info(const struct machine *machine, size_t page)
{
    return &region_of(machine, page)->pages[page % CHUNK_PAGES];
}

static bool is_mapped(const struct machine *machine, const struct page_info *info)
{
    return (info->flags & (INFO_IN_USE | INFO_WATCHED)) == INFO_IN_USE &&
           !machine->config.tiers[info->tier].terms.compressed;
}

static bool has_room(const struct machine *machine, unsigned tier)
{
    return machine->used_pages[tier] < machine->config.tiers[tier].terms.capacity_pages;
}

/* Every change to a page goes through here, which keeps the counts. */
static void set_page(struct machine *machine, size_t page, unsigned tier, unsigned flags)
{
    struct region *region = region_of(machine, page);
    struct page_info *info = machine_info(machine, page);
    bool huge = false;

    if (info->flags & INFO_IN_USE) {
        region->in_use_pages--;
        region->tier_pages[info->tier]--;
        region->mapped_pages -= is_mapped(machine, info);
        region->watched_pages -= (info->flags & INFO_WATCHED) != 0;
        machine->used_pages[info->tier]--;
    }
    info->tier = (uint8_t)tier;
    info->flags = (uint8_t)(flags | INFO_IN_USE);
    region->in_use_pages++;
    region->tier_pages[tier]++;
    region->mapped_pages += is_mapped(machine, info);
    region->watched_pages += (flags & INFO_WATCHED) != 0;
    machine->used_pages[tier]++;
    pageset_add(&region->changed, page % CHUNK_PAGES);

    if (machine->config.huge)
        huge = region->mapped_pages == CHUNK_PAGES && region->tier_pages[tier] == CHUNK_PAGES;
    machine->totals.splits += region->huge && (flags & INFO_WATCHED);
    region->huge = huge;
}

void machine_place(struct machine *machine, size_t page, unsigned tier)
{
    set_page(machine, page, tier, 0);
    pageset_add(&region_of(machine, page)->touched, page % CHUNK_PAGES);
    pageset_add(&region_of(machine, page)->fresh, page % CHUNK_PAGES);
}

void machine_set_flags(struct machine *machine, size_t page, uint8_t flags)
{
    const struct page_info *info = machine_info(machine, page);

    set_page(machine, page, info->tier, info->flags | flags);
}

static bool can_move(const struct machine *machine, const struct page_info *info, unsigned tier)
{
    const struct policy_tier *terms = &machine->config.tiers[tier].terms;
    bool refused =
        terms->compressed && !terms->takes_any_page && (info->flags & INFO_INCOMPRESSIBLE);

    return (info->flags & (INFO_IN_USE | INFO_PINNED)) == INFO_IN_USE && info->tier != tier &&
           !refused && has_room(machine, tier);
}

static void move_page(struct machine *machine, size_t page, unsigned tier)
{
    const struct page_info *info = machine_info(machine, page);

    machine->totals.promotions += tier < info->tier;
    machine->totals.demotions += tier > info->tier;
    machine->totals.background_ns += machine->config.tiers[tier].terms.move_ns;
    machine->pages[page].promoted = tier == 0;
    set_page(machine, page, tier, info->flags & ~INFO_WATCHED);
}

/* A page that was touched since the last pass is not as cold as its history says. */
static unsigned spill_rank(const struct machine *machine, size_t page)
{
    const struct region *region = region_of(machine, page);

    if (pageset_has(&region->touched, page % CHUNK_PAGES))
        return 0;
    return policy_coldness(machine->policy, region, page % CHUNK_PAGES);
}

static void spill(struct machine *machine)
{
    size_t counts[UINT8_MAX + 1] = {0};
    size_t left = SPILL_PAGES;
    unsigned edge = UINT8_MAX;
    unsigned below = 1;

    while (below < machine->config.tier_count && !has_room(machine, below))
        below++;
    if (below == machine->config.tier_count)
        return;
    for (size_t page = 0; page < machine_page_count(machine); page++)
        if (!machine_info(machine, page)->tier &&
            can_move(machine, machine_info(machine, page), below))
            counts[spill_rank(machine, page)]++;
    for (; edge > 0 && counts[edge] < left; edge--)
        left -= counts[edge];
    for (size_t page = 0; page < machine_page_count(machine); page++) {
        unsigned rank;

        if (machine_info(machine, page)->tier ||
            !can_move(machine, machine_info(machine, page), below))
            continue;
        rank = spill_rank(machine, page);
        if (rank < edge || (rank == edge && !left))
            continue;
        left -= rank == edge;
        move_page(machine, page, below);
        machine->forced_pages++;
    }
}

static void lose(struct machine *machine, uint32_t time_ns)
{
    machine->totals.lost_ns += time_ns;
    machine->totals.program_ns += time_ns;
}

static void count_fault(struct machine *machine, unsigned tier)
{
    machine->totals.faults++;
    machine->totals.tier_faults[tier]++;
    machine->totals.misses += machine->config.tiers[tier].terms.compressed;
    lose(machine, machine->config.tiers[tier].terms.fault_ns);
}

static void fault(struct machine *machine, size_t page, double accesses)
{
    const struct page_info *info = machine_info(machine, page);
    const struct policy_tier *terms = &machine->config.tiers[info->tier].terms;
    bool in_use = info->flags & INFO_IN_USE;

    if ((!in_use || terms->compressed) && !has_room(machine, 0))
        spill(machine);
    if (!in_use) {
        machine_place(machine, page, 0);
        return;
    }
    /* The first of so many accesses that are spread at random over the epoch. */
    machine->waits[page] =
        rate_wait_code((uint64_t)((double)machine->config.interval_ns *
                                  (1 - pow(random_share(&machine->seed), 1 / accesses))));
    pageset_add(&region_of(machine, page)->touched, page % CHUNK_PAGES);
    if (terms->compressed && machine->plan.usual_misses &&
        !pageset_has(&region_of(machine, page)->earned, page % CHUNK_PAGES) &&
        machine->totals.passed - machine->at_last_pass.passed < machine->plan.usual_misses) {
        count_fault(machine, info->tier);
        machine->totals.passed++;
        /* A page that is used again in the epoch misses again, and then stays. */
        if (accesses < 2)
            return;
    }
    count_fault(machine, info->tier);
    if (machine->plan.promotes_in_fault && info->tier && !terms->compressed &&
        pageset_has(&region_of(machine, page)->earned, page % CHUNK_PAGES)) {
        if (!has_room(machine, 0))
            spill(machine);
        lose(machine, machine->config.tiers[0].terms.move_ns);
        machine->totals.promotions++;
        machine->pages[page].promoted = true;
        set_page(machine, page, 0, info->flags & ~INFO_WATCHED);
        return;
    }
    set_page(machine, page, terms->compressed ? 0 : info->tier, info->flags & ~INFO_WATCHED);
}

void machine_access(struct machine *machine, size_t page, double accesses)
{
    const struct machine_config *config = &machine->config;
    const struct page_info *info = machine_info(machine, page);
    struct machine_page *state = &machine->pages[page];
    unsigned tier;

    if (!is_mapped(machine, info)) {
        fault(machine, page, accesses);
    } else if (!state->referenced && !region_of(machine, page)->huge) {
        lose(machine, config->bit_ns);
        machine->totals.bits_ns += config->bit_ns;
    }
    tier = config->tiers[info->tier].terms.compressed ? 0 : info->tier;
    if (config->sampled && machine->plan.wants_samples)
        pageset_add(&region_of(machine, page)->sampled, page % CHUNK_PAGES);
    state->referenced = is_mapped(machine, info);
    machine->totals.useful_promotions += state->promoted;
    state->promoted = false;
    machine->totals.accesses += accesses;
    machine->totals.fast_accesses += tier ? 0 : accesses;
    machine->totals.program_ns += accesses * (config->compute_ns + config->tiers[tier].access_ns);
}

static uint16_t count_referenced(const struct machine *machine, const struct region *region)
{
    const struct machine_page *pages = &machine->pages[region->index * CHUNK_PAGES];
    unsigned count = 0;

    for (unsigned page = 0; page < CHUNK_PAGES && region->mapped_pages; page++)
        count += pages[page].referenced && is_mapped(machine, &region->pages[page]);
    return (uint16_t)(count && region->huge ? CHUNK_PAGES : count);
}

static uint64_t count_boundaries(const struct machine *machine)
{
    uint64_t count = 0;

    for (size_t page = 1; page < machine_page_count(machine); page++)
        count += is_mapped(machine, machine_info(machine, page)) !=
                 is_mapped(machine, machine_info(machine, page - 1));
    return count;
}

static struct policy_input describe(const struct machine *machine)
{
    const struct machine_config *config = &machine->config;
    const struct machine_totals *now = &machine->totals;
    const struct machine_totals *then = &machine->at_last_pass;
    struct policy_input input = {
        .regions = machine->regions,
        .region_count = config->regions,
        .tier_count = config->tier_count,
        .page_bytes = PAGE_BYTES,
        .slowdown = config->slowdown,
        .alpha = config->alpha,
        .interval_ns = config->interval_ns,
        .pressure = config->pressure,
        .spare_boundaries = config->max_boundaries,
        .stored_runs_split = config->max_boundaries < UINT32_MAX,
        .program_cpu_ns = (uint64_t)(now->program_ns - then->program_ns),
        .lost_ns = (uint64_t)(now->lost_ns - then->lost_ns),
        .children_ns = (uint64_t)(now->children_ns - then->children_ns),
        .contention = config->contention,
        .returned_pages = now->misses - then->misses - (now->passed - then->passed),
        .sampled_share = machine->plan.wants_samples,
        .forced_pages = machine->forced_pages,
    };

    input.elapsed_ns = max_u64(input.program_cpu_ns, config->interval_ns);
    if (config->max_boundaries < UINT32_MAX)
        input.spare_boundaries = excess_u64(config->max_boundaries, count_boundaries(machine));
    for (unsigned tier = 0; tier < config->tier_count; tier++) {
        input.tiers[tier] = config->tiers[tier].terms;
        input.tiers[tier].access_ns =
            (uint32_t)excess_u64(config->tiers[tier].access_ns, config->tiers[0].access_ns);
        input.tiers[tier].used_pages = machine->used_pages[tier];
    }
    return input;
}

static void execute_move(struct machine *machine, const struct policy_move *move)
{
    for_each_page (offset, &move->pages) {
        size_t page = (size_t)move->region * CHUNK_PAGES + offset;
        const struct page_info *info = machine_info(machine, page);

        if (move->target == MOVE_UNWATCH)
            set_page(machine, page, info->tier, info->flags & ~INFO_WATCHED);
        else if (move->target == MOVE_WATCH && is_mapped(machine, info))
            set_page(machine, page, info->tier, info->flags | INFO_WATCHED);
        else if (move->target < MAX_TIERS && can_move(machine, info, move->target))
            move_page(machine, page, move->target);
    }
}

void machine_pass(struct machine *machine)
{
    bool read_bits = machine->plan.wants_referenced && !machine->config.blind &&
                     machine->unread_passes >= machine->config.skipped_passes;
    struct policy_input input = describe(machine);
    double deadline_ns = machine->totals.background_ns + (double)machine->config.interval_ns;

    /* As in the runtime, what the bits have cost shows only when they are read. */
    input.lost_ns -= (uint64_t)(machine->totals.bits_ns - machine->at_last_pass.bits_ns);
    if (read_bits) {
        input.bits_ns = (uint64_t)(machine->totals.bits_ns - machine->read_bits_ns);
        input.lost_ns += input.bits_ns;
        machine->read_bits_ns = machine->totals.bits_ns;
    }
    for (size_t index = 0; index < machine->config.regions; index++) {
        struct region *region = machine->regions[index];

        region->referenced_epochs += region->referenced_epochs < UINT16_MAX;
        region->referenced_pages =
            read_bits ? count_referenced(machine, region) : REFERENCED_UNKNOWN;
    }
    policy_pass(machine->policy, &input, &machine->plan);
    machine->at_last_pass = machine->totals;
    machine->forced_pages = 0;
    machine->unread_passes = read_bits ? 0 : machine->unread_passes + 1;

    for (size_t index = 0; index < machine->config.regions; index++) {
        struct region *region = machine->regions[index];

        region->touched = region->fresh = region->sampled = region->changed = (struct pageset){{0}};
        if (!read_bits || region->keep_referenced)
            continue;
        region->referenced_epochs = 0;
        for (unsigned page = 0; page < CHUNK_PAGES; page++)
            machine->pages[index * CHUNK_PAGES + page].referenced = false;
    }
    for (size_t at = 0;
         at < machine->plan.move_count && machine->totals.background_ns < deadline_ns; at++)
        execute_move(machine, &machine->plan.moves[at]);
}

double machine_memory_share(const struct machine *machine)
{
    double held_pages = 0;
    double pages = 0;

    for (unsigned tier = 0; tier < machine->config.tier_count; tier++) {
        held_pages += (double)machine->used_pages[tier] / machine->config.tiers[tier].terms.ratio;
        pages += (double)machine->used_pages[tier];
    }
    return held_pages / pages;
}
