#include "server.h"

#include <math.h>

struct machine_config server(void)
{
    struct machine_config config = one_node(REGIONS);

    config.interval_ns = NS_PER_S / 8;
    config.compute_ns = REQUEST_NS;
    return config;
}

struct outcome serve(struct machine *machine, workload *share, double load, unsigned epochs)
{
    double requests = load * (double)machine->config.interval_ns / REQUEST_NS;
    struct machine_totals before = machine->totals;
    struct outcome outcome = {0};
    uint64_t seed = before.faults;

    for (unsigned epoch = 0; epoch < epochs; epoch++) {
        for (size_t page = 0; page < HEAP_PAGES; page++) {
            float accesses = random_accesses(requests * share(page), &seed);

            if (accesses > 0)
                machine_access(machine, page, accesses);
        }
        machine_pass(machine);
        outcome.memory_share += machine_memory_share(machine) / epochs;
    }
    outcome.lost_share = (machine->totals.lost_ns - before.lost_ns) /
                         fmax(machine->totals.program_ns - before.program_ns,
                              (double)machine->config.interval_ns * epochs);
    return outcome;
}
