#include "replay/run.h"

#include <stdlib.h>
#include <string.h>

const struct replay_setup replay_defaults = {
    .shape = {.regions = 64, .epochs = 240, .accesses_per_page = 16, .seed = 1},
    .fast_share = 0.5,
};

static uint64_t fast_pages(const struct replay_setup *setup, const struct trace *trace)
{
    return (uint64_t)(setup->fast_share * (double)trace->pages);
}

static double fast_access_ns(void)
{
    return machine_defaults(0).compute_ns + machine_fast_ram.access_ns;
}

/* Every policy starts from the same placement, which owes nothing to the pattern. */
static struct machine *start(const struct replay_setup *setup, const struct trace *trace,
                             const char *policy)
{
    struct machine_config config = machine_defaults(setup->shape.regions);
    uint64_t state = ~setup->shape.seed;
    uint32_t *order = random_order(config.regions, &state);
    struct machine *machine;

    config.tiers[0].terms.capacity_pages = fast_pages(setup, trace);
    config.interval_ns =
        (uint64_t)(setup->shape.accesses_per_page * (double)trace->pages * fast_access_ns());
    config.blind = setup->blind;
    machine_add_tier(&config, &machine_slow_ram);
    machine = machine_create(&config, policy);
    for (size_t placed = 0; placed < trace->pages; placed++)
        machine_place(machine,
                      (size_t)order[placed / CHUNK_PAGES] * CHUNK_PAGES + placed % CHUNK_PAGES,
                      placed >= fast_pages(setup, trace));
    free(order);
    machine_pass(machine);
    return machine;
}

struct replay_result replay_run(const struct replay_setup *setup, const struct trace *trace,
                                const char *policy)
{
    struct machine *machine = start(setup, trace, policy);
    const struct machine_totals *totals = &machine->totals;
    const float *accesses = trace->accesses;
    struct replay_result result;

    for (unsigned epoch = 0; epoch < trace->epochs; epoch++) {
        for (size_t page = 0; page < trace->pages; page++, accesses++)
            if (*accesses > 0)
                machine_access(machine, page, *accesses);
        machine_pass(machine);
    }
    result = (struct replay_result){
        .hit_ratio = totals->fast_accesses / totals->accesses,
        .cost =
            (totals->program_ns + totals->background_ns) / (totals->accesses * fast_access_ns()),
        .promotions = totals->promotions,
        .useful_promotions = totals->useful_promotions,
        .demotions = totals->demotions,
        .faults = totals->faults,
        .choice = machine->plan.choice,
    };
    machine_destroy(machine);
    return result;
}

static int most_first(const void *left, const void *right)
{
    return (*(const float *)left < *(const float *)right) -
           (*(const float *)left > *(const float *)right);
}

struct replay_result replay_hindsight(const struct replay_setup *setup, const struct trace *trace,
                                      unsigned epochs)
{
    float *sums = must_allocate(trace->pages * sizeof(*sums));
    double slow_penalty_ns = machine_slow_ram.access_ns - machine_fast_ram.access_ns;
    double accesses = 0;
    double hits = 0;

    for (unsigned epoch = 0; epoch < trace->epochs; epoch++) {
        for (size_t page = 0; page < trace->pages; page++)
            sums[page] += trace->accesses[epoch * trace->pages + page];
        if ((epoch + 1) % epochs && epoch + 1 < trace->epochs)
            continue;
        qsort(sums, trace->pages, sizeof(*sums), most_first);
        for (size_t rank = 0; rank < trace->pages; rank++) {
            accesses += sums[rank];
            hits += rank < fast_pages(setup, trace) ? sums[rank] : 0;
        }
        memset(sums, 0, trace->pages * sizeof(*sums));
    }
    free(sums);
    return (struct replay_result){
        .hit_ratio = hits / accesses,
        .cost = 1 + (1 - hits / accesses) * slow_penalty_ns / fast_access_ns(),
        .choice = "",
    };
}
