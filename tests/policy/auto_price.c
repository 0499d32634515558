/* The controller of `auto`, on a modelled server. */
#include <math.h>

#include "policy/auto/model.h"
#include "server.h"

static double scattered_zipf(size_t page)
{
    return 1 / (11.0 * (double)(page * 12347 % HEAP_PAGES + 1));
}

static void it_settles_from_any_start(void **state)
{
    static const double shares[] = {1, 0.03, 0.0003};
    double least = 1, most = 0;

    (void)state;
    for (size_t at = 0; at < 2 * ARRAY_SIZE(shares); at++) {
        struct machine_config config = server();
        struct machine *machine;
        struct outcome outcome;

        config.sampled = true;
        machine = start(&config, "auto");
        idle(machine, at % 2 ? 60 : 0);
        auto_state(machine->policy)->price_share = shares[at / 2];
        serve(machine, scattered_zipf, 0.2, 500);
        outcome = serve(machine, scattered_zipf, 0.2, 100);
        print_message("from %g with %s hidden: lost %.3f, memory %.3f\n", shares[at / 2],
                      at % 2 ? "all" : "nothing", outcome.lost_share, outcome.memory_share);
        assert_between(outcome.lost_share, config.slowdown / 2, config.slowdown);
        least = fmin(least, outcome.memory_share);
        most = fmax(most, outcome.memory_share);
        machine_destroy(machine);
    }
    assert_between(most - least, 0, 0.04);
    assert_between(most, 0, 0.75);
}

/* Returns the share of the time that the snapshots cost, with so many misses for a hidden page. */
static double take_snapshots(struct machine *machine, unsigned count, unsigned gap, double misses)
{
    double before_ns = machine->totals.children_ns;

    for (unsigned done = 0; done < count; done++) {
        idle(machine, gap);
        machine->totals.children_ns +=
            misses * 20000 * (double)(HEAP_PAGES - machine->used_pages[0]);
    }
    idle(machine, 1);
    return (machine->totals.children_ns - before_ns) /
           (count * gap * (double)machine->config.interval_ns);
}

static void hourly_snapshots_are_hardly_noticed(void **state)
{
    struct machine_config config = server();
    struct machine *machine = start(&config, "auto");

    (void)state;
    take_snapshots(machine, 3, 3600, 16);
    idle(machine, 60);
    assert_int_equal(machine->totals.promotions, 0);
    assert_int_equal(machine->used_pages[0], 0);
    machine_destroy(machine);
}

static void snapshots_each_minute_keep_to_the_budget(void **state)
{
    struct machine_config config = server();
    struct machine *machine = start(&config, "auto");

    (void)state;
    take_snapshots(machine, 6, 60, 1);
    assert_between(take_snapshots(machine, 10, 60, 1), config.slowdown / 2, config.slowdown);
    assert_between(machine_memory_share(machine), 0.5, 0.8);
    assert_int_equal(machine->plan.forecast->limit, LIMIT_SNAPSHOTS);
    machine_destroy(machine);
}

static void nothing_is_hidden_where_no_saving_is_worth_its_snapshots(void **state)
{
    struct machine_config config = server();
    struct machine *machine = start(&config, "auto");

    (void)state;
    take_snapshots(machine, 6, 60, 16);
    assert_int_equal(machine->used_pages[0], HEAP_PAGES);
    assert_int_equal(machine->plan.forecast->limit, LIMIT_SNAPSHOTS);

    /* Once they have stopped, the saving comes back. */
    idle(machine, 3600);
    assert_int_equal(machine->used_pages[0], 0);
    machine_destroy(machine);
}

/* One page in four holds two objects, and the others eight. */
static void the_pages_that_cost_a_snapshot_least_stay_hidden(void **state)
{
    static _Atomic uint8_t misses[CHUNK_PAGES];
    struct machine_config config = server();
    struct machine *machine = start(&config, "auto");
    size_t hidden[2] = {0};

    (void)state;
    for (unsigned page = 0; page < CHUNK_PAGES; page++)
        misses[page] = page % 4 ? 8 : 2;
    for (unsigned done = 0; done < 16; done++) {
        idle(machine, 60);
        hidden[0] = hidden[1] = 0;
        for (size_t page = 0; page < HEAP_PAGES; page++)
            hidden[page % 4 != 0] += machine_info(machine, page)->tier != 0;
        machine->totals.children_ns += 25000 * (double)(2 * hidden[0] + 8 * hidden[1]);
        for (size_t index = 0; index < config.regions; index++)
            machine->regions[index]->child_misses = misses;
    }
    assert_in_range(hidden[0], HEAP_PAGES / 4 * 9 / 10, HEAP_PAGES / 4);
    assert_int_equal(hidden[1], 0);
    machine_destroy(machine);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(it_settles_from_any_start),
        cmocka_unit_test(the_pages_that_cost_a_snapshot_least_stay_hidden),
        cmocka_unit_test(hourly_snapshots_are_hardly_noticed),
        cmocka_unit_test(snapshots_each_minute_keep_to_the_budget),
        cmocka_unit_test(nothing_is_hidden_where_no_saving_is_worth_its_snapshots),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
