/* `auto` under a cap, and with a slow node or a file among its tiers. */
#include <math.h>

#include "server.h"

static void spilled_pages_move_on_when_they_stay_cold(void **state)
{
    struct machine_config config = server();
    struct machine *machine;

    (void)state;
    config.tiers[0].terms.capacity_pages = HEAP_PAGES / 4;
    machine = start(&config, "auto");
    run(machine, 5, 0, HEAP_PAGES / 8, 1);
    assert_int_equal(machine->used_pages[2], 0);
    assert_true(machine->used_pages[0] < HEAP_PAGES / 4);
    run(machine, 40, 0, HEAP_PAGES / 8, 1);
    assert_int_equal(machine->used_pages[2], HEAP_PAGES - HEAP_PAGES / 8);
    assert_false(machine->plan.budget_conflict);
    machine_destroy(machine);
}

static struct machine_config server_with_file(void)
{
    struct machine_config config = server();
    struct machine_tier file = machine_zstd;

    file.terms.takes_any_page = true;
    file.terms.ratio = 200;
    file.terms.fault_ns = 300000;
    machine_add_tier(&config, &file);
    return config;
}

static void a_file_does_not_make_ordinary_misses_a_sweep(void **state)
{
    struct machine_config configs[] = {server(), server_with_file()};
    uint64_t usual_misses[2];

    (void)state;
    for (unsigned i = 0; i < 2; i++) {
        struct machine *machine = start(&configs[i], "auto");

        idle(machine, 1);
        usual_misses[i] = machine->plan.usual_misses;
        machine_destroy(machine);
    }
    assert_true(usual_misses[0] > 1);
    assert_int_equal(usual_misses[1], usual_misses[0]);
}

/* Zipf 1.2 over scattered pages, in which even the coldest are too warm for a file. */
static double steep_zipf(size_t page)
{
    return pow((double)(page * 12347 % HEAP_PAGES + 1), -1.2) / 5;
}

static void a_file_costs_a_warm_heap_little_of_its_saving(void **state)
{
    struct machine_config configs[] = {server(), server_with_file()};
    double memory_shares[2];

    (void)state;
    for (unsigned i = 0; i < 2; i++) {
        struct machine *machine;

        /* What a miss costs a live server, whose caches are cold. */
        configs[i].tiers[1].terms.fault_ns = 50000;
        configs[i].tiers[2].terms.fault_ns = 60000;
        machine = start(&configs[i], "auto");
        serve(machine, steep_zipf, 0.12, 1000);
        memory_shares[i] = serve(machine, steep_zipf, 0.12, 1000).memory_share;
        machine_destroy(machine);
    }
    assert_between(memory_shares[1] - memory_shares[0], -1, 0.02);
}

static void a_short_pause_sends_nothing_to_a_file(void **state)
{
    struct machine_config config = server_with_file();
    struct machine *machine;

    (void)state;
    config.tiers[3].terms.fault_ns = 100000;
    machine = start(&config, "auto");
    idle(machine, 30);
    assert_int_equal(machine->used_pages[2], HEAP_PAGES);
    idle(machine, 30);
    assert_int_equal(machine->used_pages[3], HEAP_PAGES);
    machine_destroy(machine);
}

static void idle_compressed_pages_move_on_to_a_file(void **state)
{
    struct machine_config config = server_with_file();
    struct machine *machine;

    (void)state;
    config.tiers[0].terms.capacity_pages = HEAP_PAGES / 4;
    machine = start(&config, "auto");
    idle(machine, 240);
    assert_between(share_in(machine, 3, 0, HEAP_PAGES, 1), 1, 1);
    machine_destroy(machine);
}

static void warm_pages_go_to_slow_ram_and_cold_ones_further(void **state)
{
    struct machine_config config = two_nodes(12, PAGES(4));
    struct machine *machine;

    (void)state;
    machine_add_tier(&config, &machine_zstd);
    machine = start(&config, "auto");
    for (unsigned epoch = 0; epoch < 60; epoch++) {
        touch(machine, PAGES(8), PAGES(11), 1);
        if (epoch % 5 == 0)
            touch(machine, 0, PAGES(4), 1);
        machine_pass(machine);
    }
    assert_between(share_in(machine, 0, PAGES(8), PAGES(11), 1), 1, 1);
    assert_between(share_in(machine, 1, 0, PAGES(4), 1), 0.7, 1);
    assert_between(share_in(machine, 2, 0, PAGES(4), 1), 0, 0);
    assert_between(share_in(machine, 2, PAGES(4), PAGES(8), 1), 1, 1);
    machine_destroy(machine);
}

static void a_cap_outranks_the_slowdown_and_says_so(void **state)
{
    struct machine_config config = one_node(8);
    struct machine *machine;

    (void)state;
    config.tiers[0].terms.capacity_pages = PAGES(2);
    config.interval_ns = 50 * NS_PER_MS;
    machine = start(&config, "auto");
    run(machine, 12, 0, PAGES(8), 1);
    assert_true(machine->plan.budget_conflict);
    assert_string_equal(machine->plan.choice, "thrashing");
    assert_true(machine->used_pages[0] <= PAGES(2));
    run(machine, 5, 0, PAGES(1), 1);
    assert_false(machine->plan.budget_conflict);
    machine_destroy(machine);
}

static void thrashing_stops_and_locality_resumes_migration(void **state)
{
    struct machine_config config = two_nodes(24, PAGES(8));
    struct machine *machine = start(&config, "auto");
    uint64_t promotions = 0;

    (void)state;
    for (unsigned epoch = 0; epoch < 60; epoch++) {
        run(machine, 1, PAGES(epoch % 3 * 8), PAGES(epoch % 3 * 8 + 8), 1);
        promotions = epoch < 10 ? machine->totals.promotions : promotions;
        if (epoch > 10 &&
            share_in(machine, 0, PAGES(epoch % 3 * 8), PAGES(epoch % 3 * 8 + 8), 1) < 0.5)
            assert_string_equal(machine->plan.choice, "thrashing");
    }
    assert_int_equal(machine->totals.promotions, promotions);
    run(machine, 12, PAGES(13), PAGES(20), 1);
    assert_between(share_in(machine, 0, PAGES(13), PAGES(20), 1), 1, 1);
    assert_string_equal(machine->plan.choice, "steady");
    machine_destroy(machine);
}

/*
 * AMP's LFU program, whose hot half fills tier 0 but for its headroom. Its steps do not keep time
 * with the epochs, so each shows in two.
 */
static void hot_regions_that_take_turns_outlast_a_sweep(void **state)
{
    struct machine_config config = two_nodes(32, PAGES(16) + PAGES(16) / 256);
    struct machine *machine = start(&config, "auto");
    uint64_t promotions = 0;

    (void)state;
    for (unsigned epoch = 0; epoch < 100; epoch++) {
        for (unsigned step = epoch; step < epoch + 2; step++) {
            touch(machine, PAGES(16 + step % 4 * 4), PAGES(20 + step % 4 * 4), 1);
            touch(machine, PAGES(step % 16), PAGES(step % 16 + 1), 1);
        }
        machine_pass(machine);
        promotions = epoch < 50 ? machine->totals.promotions : promotions;
    }
    assert_between(share_in(machine, 0, PAGES(16), PAGES(32), 1), 1, 1);
    assert_int_equal(machine->totals.promotions, promotions);
    machine_destroy(machine);
}

/* As many pages of each region are used as before, so the accessed bits do not show the change. */
static void a_scattered_hot_set_is_followed_whenever_it_shifts(void **state)
{
    struct machine_config config = two_nodes(16, PAGES(5));

    (void)state;
    for (unsigned epochs = 6; epochs <= 24; epochs++) {
        struct machine *machine = start(&config, "auto");

        run(machine, epochs, 0, PAGES(16), 4);
        run(machine, 20, 1, PAGES(16), 4);
        assert_between(share_in(machine, 0, 1, PAGES(16), 4), 0.9, 1);
        machine_destroy(machine);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(spilled_pages_move_on_when_they_stay_cold),
        cmocka_unit_test(a_file_does_not_make_ordinary_misses_a_sweep),
        cmocka_unit_test(a_file_costs_a_warm_heap_little_of_its_saving),
        cmocka_unit_test(a_short_pause_sends_nothing_to_a_file),
        cmocka_unit_test(idle_compressed_pages_move_on_to_a_file),
        cmocka_unit_test(warm_pages_go_to_slow_ram_and_cold_ones_further),
        cmocka_unit_test(a_cap_outranks_the_slowdown_and_says_so),
        cmocka_unit_test(thrashing_stops_and_locality_resumes_migration),
        cmocka_unit_test(hot_regions_that_take_turns_outlast_a_sweep),
        cmocka_unit_test(a_scattered_hot_set_is_followed_whenever_it_shifts),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
