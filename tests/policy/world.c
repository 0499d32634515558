#include "world.h"

void assert_between_at(double value, double least, double most, const char *text, int line)
{
    if (!(value >= least && value <= most))
        fail_msg("line %d: %s is %g, not between %g and %g", line, text, value, least, most);
}

struct machine_config two_nodes(size_t regions, uint64_t fast_pages)
{
    struct machine_config config = machine_defaults(regions);

    config.tiers[0].terms.capacity_pages = fast_pages;
    machine_add_tier(&config, &machine_slow_ram);
    return config;
}

struct machine_config one_node(size_t regions)
{
    struct machine_config config = machine_defaults(regions);

    machine_add_tier(&config, &machine_lz4);
    machine_add_tier(&config, &machine_zstd);
    return config;
}

struct machine *start(const struct machine_config *config, const char *policy)
{
    struct machine *machine = machine_create(config, policy);

    for (size_t page = 0; page < machine_page_count(machine); page++)
        machine_place(machine, page, page >= config->tiers[0].terms.capacity_pages);
    machine_pass(machine);
    return machine;
}

void touch(struct machine *machine, size_t first, size_t end, size_t step)
{
    for (size_t page = first; page < end; page += step)
        machine_access(machine, page, 16);
}

void run(struct machine *machine, unsigned epochs, size_t first, size_t end, size_t step)
{
    while (epochs--) {
        touch(machine, first, end, step);
        machine_pass(machine);
    }
}

void idle(struct machine *machine, unsigned epochs)
{
    run(machine, epochs, 0, 0, 1);
}

double share_in(const struct machine *machine, unsigned tier, size_t first, size_t end, size_t step)
{
    double found = 0;
    double pages = 0;

    for (size_t page = first; page < end; page += step) {
        found += machine_info(machine, page)->tier == tier;
        pages++;
    }
    return found / pages;
}

size_t watched_pages(const struct machine *machine)
{
    size_t pages = 0;

    for (size_t index = 0; index < machine->config.regions; index++)
        pages += machine->regions[index]->watched_pages;
    return pages;
}
