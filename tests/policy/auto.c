/* `auto` over compressed tiers, on a modelled server. */
#include <math.h>

#include "policy/auto/forecast.h"
#include "server.h"
#include "track/rate.h"

static double uniform(size_t page)
{
    (void)page;
    return 1.0 / HEAP_PAGES;
}

static double gaussian(size_t page)
{
    double deviations = 6 * ((double)page / HEAP_PAGES - 0.5);

    return 6 * exp(-deviations * deviations / 2) / sqrt(2 * M_PI) / HEAP_PAGES;
}

static double scattered_zipf(size_t page)
{
    return 1 / (11.0 * (double)(page * 12347 % HEAP_PAGES + 1));
}

static double one_page_in_twenty(size_t page)
{
    return page % 20 ? 0 : 20.0 / HEAP_PAGES;
}

static double first_twentieth(size_t page)
{
    return page < HEAP_PAGES / 20 ? 20.0 / HEAP_PAGES : 0;
}

static void idle_memory_goes_straight_to_the_densest_tier(void **state)
{
    struct machine_config config = server();
    struct machine *machine = start(&config, "auto");

    (void)state;
    idle(machine, 7);
    assert_int_equal(machine->totals.demotions, 0);
    idle(machine, 13);
    assert_int_equal(machine->used_pages[2], HEAP_PAGES);
    assert_int_equal(machine->totals.demotions, HEAP_PAGES);
    assert_false(machine->plan.wants_referenced);
    machine_destroy(machine);
}

static void expect_cold_pages_found_among_hot(struct machine_config config, unsigned epochs)
{
    struct machine *machine = start(&config, "auto");

    serve(machine, one_page_in_twenty, 1, epochs);
    assert_between(share_in(machine, 0, 0, HEAP_PAGES, 20), 0.99, 1);
    assert_between(share_in(machine, 2, 0, HEAP_PAGES, 1), 0.93, 0.95);
    assert_between(serve(machine, one_page_in_twenty, 1, 200).lost_share, 0, 0.01);
    machine_destroy(machine);
}

static void mixed_regions_are_sorted_out(void **state)
{
    (void)state;
    /* Each hot page must miss once, and the budget pays for only so many misses in an epoch. */
    expect_cold_pages_found_among_hot(server(), 45);
}

static void mixed_regions_are_sorted_out_without_accessed_bits(void **state)
{
    struct machine_config config = server();

    (void)state;
    config.blind = true;
    expect_cold_pages_found_among_hot(config, 45);
}

static void mixed_regions_are_sorted_out_when_readings_are_skipped(void **state)
{
    struct machine_config config = server();

    (void)state;
    config.skipped_passes = 2;
    expect_cold_pages_found_among_hot(config, 45);
}

static void mixed_huge_pages_are_split(void **state)
{
    struct machine_config config = server();

    (void)state;
    config.huge = true;
    expect_cold_pages_found_among_hot(config, 45);
}

static void hot_huge_pages_are_seldom_split(void **state)
{
    struct machine_config config = one_node(1);
    struct machine *machine;

    (void)state;
    config.huge = true;
    machine = start(&config, "auto");
    run(machine, 2000, 0, CHUNK_PAGES, 1);
    assert_in_range(machine->totals.splits, 1, 5);
    assert_true(machine->regions[0]->huge);
    machine_destroy(machine);
}

static void a_few_cold_pages_among_many_hot_are_found_in_time(void **state)
{
    struct machine_config config = one_node(4);
    struct machine *machine = start(&config, "auto");

    (void)state;
    for (unsigned epoch = 0; epoch < 100; epoch++) {
        for (size_t first = 1; first < 4; first++)
            touch(machine, first, PAGES(4), 4);
        machine_pass(machine);
    }
    assert_between(share_in(machine, 2, 0, PAGES(4), 4), 1, 1);
    assert_int_equal(machine->used_pages[0], PAGES(3));
    machine_destroy(machine);
}

static void more_slowdown_buys_more_memory(void **state)
{
    static const double slowdowns[] = {0.05, 0.1, 0.15};
    double memory_share = 1;

    (void)state;
    for (size_t at = 0; at < ARRAY_SIZE(slowdowns); at++) {
        struct machine_config config = server();
        struct machine *machine;
        struct outcome outcome;

        config.slowdown = slowdowns[at];
        machine = start(&config, "auto");
        serve(machine, gaussian, 1, 80);
        outcome = serve(machine, gaussian, 1, 60);
        print_message("slowdown %g: lost %.3f, memory %.3f\n", slowdowns[at], outcome.lost_share,
                      outcome.memory_share);
        assert_between(outcome.lost_share, 0, slowdowns[at]);
        assert_between(outcome.memory_share, 0, memory_share - 0.01);
        memory_share = outcome.memory_share;
        machine_destroy(machine);
    }
}

static void the_budget_holds_without_locality_even_after_an_idle_spell(void **state)
{
    static workload *const workloads[] = {uniform, scattered_zipf};
    static const double loads[] = {1, 0.2};

    (void)state;
    for (size_t at = 0; at < 8; at++) {
        struct machine_config config = server();
        struct machine *machine;
        struct outcome outcome;

        config.blind = at / 4;
        machine = start(&config, "auto");
        idle(machine, 45);
        serve(machine, workloads[at % 2], loads[at / 2 % 2], 30);
        outcome = serve(machine, workloads[at % 2], loads[at / 2 % 2], 100);
        print_message("case %zu: lost %.3f, memory %.3f\n", at, outcome.lost_share,
                      outcome.memory_share);
        assert_between(outcome.lost_share, 0, config.slowdown);
        /* Without accessed bits, each page's own uses have to fade first. */
        idle(machine, config.blind ? 90 : 45);
        assert_between(share_in(machine, 0, 0, HEAP_PAGES, 1), 0, 0.02);
        machine_destroy(machine);
    }
}

/* Under shadow page tables, setting a bit is a trap: clearing them all would cost a third. */
static void the_budget_holds_where_accessed_bits_are_dear(void **state)
{
    struct machine_config config = server();
    struct machine *machine;

    (void)state;
    config.bit_ns = 4700;
    machine = start(&config, "auto");
    /*
     * What the bits cost shows only after they have all been cleared once, which overdraws the
     * budget. `slowdown` is an average, and two minutes are the time in which that debt must be
     * repaid.
     */
    assert_between(serve(machine, uniform, 1, 120).lost_share, 0, config.slowdown);
    assert_between(serve(machine, uniform, 1, 100).lost_share, 0, config.slowdown / 2);
    idle(machine, 45);
    assert_between(share_in(machine, 0, 0, HEAP_PAGES, 1), 0, 0.02);
    machine_destroy(machine);
    expect_cold_pages_found_among_hot(config, 45);
}

static void one_burst_of_dear_bits_does_not_put_saving_off_for_long(void **state)
{
    struct machine_config config = server();
    struct machine *machine;

    (void)state;
    config.bit_ns = 4700;
    machine = start(&config, "auto");
    idle(machine, 4);
    serve(machine, uniform, 1, 12);
    serve(machine, first_twentieth, 0.25, 60);
    assert_between(share_in(machine, 2, 0, HEAP_PAGES, 1), 0.9, 0.951);
    machine_destroy(machine);
}

static void work_is_paced_where_it_takes_the_core_of_a_busy_program(void **state)
{
    struct machine_config config = server();
    struct machine *machine;

    (void)state;
    config.contention = 1;
    machine = start(&config, "auto");
    for (unsigned spell = 0; spell < 12; spell++) {
        double before_ns = machine->totals.background_ns;
        double lost_share = serve(machine, first_twentieth, 1, 20).lost_share;
        double work_share =
            (machine->totals.background_ns - before_ns) / (20.0 * (double)config.interval_ns);

        assert_between(lost_share + work_share, 0, config.slowdown);
    }
    assert_between(share_in(machine, 2, 0, HEAP_PAGES, 1), 0.9, 0.951);
    machine_destroy(machine);
}

static void a_trickle_of_faults_over_the_budget_is_ended(void **state)
{
    struct machine_config config = server();
    struct machine *machine = start(&config, "auto");

    (void)state;
    idle(machine, 45);
    machine->config.slowdown = 0.02;
    assert_between(serve(machine, uniform, 0.03, 2).lost_share, 0.04, 1);
    serve(machine, uniform, 0.03, 20);
    assert_between(serve(machine, uniform, 0.03, 20).lost_share, 0, 0.02);
    assert_between(machine_memory_share(machine), 0, 0.93);
    machine_destroy(machine);
}

/* Each sweep of a heap that is all compressed would cost an eighth of the time that it has. */
static void sweeps_that_come_often_keep_to_the_budget(void **state)
{
    const unsigned sweeps = 20, idle_epochs = 24;
    struct machine_config config = server();
    struct machine *machine = start(&config, "auto");
    struct machine_totals before = {0};
    double time_ns = (double)config.interval_ns * sweeps * idle_epochs;

    (void)state;
    for (unsigned sweep = 0; sweep < 4 + sweeps; sweep++) {
        before = sweep == 4 ? machine->totals : before;
        idle(machine, idle_epochs);
        run(machine, 1, 0, HEAP_PAGES, 1);
    }
    /* The program is busy for much longer than an interval in the epoch of a sweep. */
    time_ns += machine->totals.program_ns - before.program_ns;
    assert_between((machine->totals.lost_ns - before.lost_ns) / time_ns, 0, config.slowdown);
    machine_destroy(machine);
}

/* The share of pages out of tier 0 under scattered Zipf, after so many epochs at a tenth load. */
static double hidden_under_zipf(bool sampled)
{
    struct machine_config config = server();
    struct machine *machine;
    struct outcome outcome;
    double hidden;

    config.sampled = sampled;
    machine = start(&config, "auto");
    serve(machine, scattered_zipf, 0.1, 250);
    outcome = serve(machine, scattered_zipf, 0.1, 50);
    assert_between(outcome.lost_share, 0.01, config.slowdown);
    hidden = 1 - share_in(machine, 0, 0, HEAP_PAGES, 1);
    print_message("sampled %d: lost %.3f, hidden %.3f\n", sampled, outcome.lost_share, hidden);
    machine_destroy(machine);
    return hidden;
}

static void samples_find_more_cold_pages_than_faults_alone(void **state)
{
    (void)state;
    assert_between(hidden_under_zipf(true), 1.05 * hidden_under_zipf(false), 1);
}

static void little_is_spent_where_little_can_be_saved(void **state)
{
    struct machine_config config = server();
    struct machine *machine = start(&config, "auto");

    (void)state;
    serve(machine, uniform, 0.5, 200);
    assert_between(serve(machine, uniform, 0.5, 100).lost_share, 0, 0.02);
    machine_destroy(machine);
}

static void the_forecast_tells_what_another_slowdown_saves(void **state)
{
    struct machine_config config = server();
    struct machine *machine;
    double foreseen;

    (void)state;
    config.sampled = true;
    machine = start(&config, "auto");
    serve(machine, scattered_zipf, 0.2, 300);
    foreseen = forecast_saved_pages(machine->plan.forecast, 0.1, false) / HEAP_PAGES;
    assert_between(foreseen, 1.05 - machine_memory_share(machine), 1);
    machine->config.slowdown = 0.1;
    serve(machine, scattered_zipf, 0.2, 200);
    assert_between(1 - machine_memory_share(machine), foreseen - 0.1, foreseen + 0.1);
    machine_destroy(machine);
}

static void no_slowdown_means_no_faults(void **state)
{
    struct machine_config config = server();
    struct machine *machine;

    (void)state;
    config.slowdown = 0;
    machine = start(&config, "auto");
    serve(machine, one_page_in_twenty, 1, 150);
    assert_int_equal(machine->totals.faults + machine->totals.demotions, 0);
    machine_destroy(machine);
}

static void advice_is_followed(void **state)
{
    struct machine_config config = one_node(3);
    struct machine *machine = start(&config, "auto");

    (void)state;
    for (size_t page = 0; page < PAGES(2); page++)
        machine_set_flags(machine, page, page < CHUNK_PAGES ? INFO_HOT : INFO_COLD);
    idle(machine, 1);
    assert_between(share_in(machine, 2, PAGES(1), PAGES(2), 1), 1, 1);
    idle(machine, 100);
    assert_between(share_in(machine, 0, 0, PAGES(1), 1), 1, 1);

    /* Wrong advice must not cost a fault on every page in every epoch. */
    run(machine, 50, PAGES(1), PAGES(2), 1);
    assert_in_range(machine->totals.faults, PAGES(1), PAGES(5));
    machine_destroy(machine);
}

static void pressure_compresses_what_is_still_in_use(void **state)
{
    static const double pressures[] = {0, 0.5, 1};
    double memory_share = 1.1;

    (void)state;
    for (size_t at = 0; at < ARRAY_SIZE(pressures); at++) {
        struct machine_config config = server();
        struct machine *machine;
        struct outcome outcome;

        config.pressure = pressures[at];
        machine = start(&config, "auto");
        outcome = serve(machine, gaussian, 1, 30);
        assert_between(outcome.memory_share, 0, memory_share - 0.05);
        memory_share = outcome.memory_share;
        machine_destroy(machine);
    }
}

static void boundaries_are_not_overspent(void **state)
{
    struct machine_config config = server();
    struct machine *machine;

    (void)state;
    config.max_boundaries = 1000;
    machine = start(&config, "auto");
    serve(machine, one_page_in_twenty, 1, 80);

    /* Each hot page that is cut out of a cold region makes two boundaries. */
    assert_in_range(HEAP_PAGES - machine->used_pages[0], 300 * 19, 500 * 19);
    machine_destroy(machine);
}

static void watches_do_not_stay_on_idle_slow_memory(void **state)
{
    struct machine_config config = two_nodes(8, PAGES(4));
    struct machine *machine = start(&config, "auto");

    (void)state;
    run(machine, 30, 0, PAGES(8), 4);
    assert_true(watched_pages(machine) > 0);
    idle(machine, 70);
    assert_int_equal(watched_pages(machine), 0);
    machine_destroy(machine);
}

/* Under a cap, a load then pushes out its own values, and not the table that it keeps reading. */
static void new_pages_rank_between_busy_and_idle_ones(void **state)
{
    struct machine_config config = server();
    struct machine *machine = start(&config, "auto");
    uint8_t new_coldness = policy_new_coldness(machine->policy);

    (void)state;
    serve(machine, first_twentieth, 1, 200);
    rate_reset(&machine->regions[0]->pages[0], 4);
    assert_true(policy_coldness(machine->policy, machine->regions[0], 0) < new_coldness);
    assert_in_range(policy_coldness(machine->policy, machine->regions[REGIONS - 1], 0),
                    new_coldness + 1, UINT8_MAX);
    machine_destroy(machine);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(idle_memory_goes_straight_to_the_densest_tier),
        cmocka_unit_test(mixed_regions_are_sorted_out),
        cmocka_unit_test(mixed_regions_are_sorted_out_without_accessed_bits),
        cmocka_unit_test(mixed_regions_are_sorted_out_when_readings_are_skipped),
        cmocka_unit_test(mixed_huge_pages_are_split),
        cmocka_unit_test(hot_huge_pages_are_seldom_split),
        cmocka_unit_test(a_few_cold_pages_among_many_hot_are_found_in_time),
        cmocka_unit_test(more_slowdown_buys_more_memory),
        cmocka_unit_test(the_budget_holds_without_locality_even_after_an_idle_spell),
        cmocka_unit_test(the_budget_holds_where_accessed_bits_are_dear),
        cmocka_unit_test(one_burst_of_dear_bits_does_not_put_saving_off_for_long),
        cmocka_unit_test(work_is_paced_where_it_takes_the_core_of_a_busy_program),
        cmocka_unit_test(a_trickle_of_faults_over_the_budget_is_ended),
        cmocka_unit_test(sweeps_that_come_often_keep_to_the_budget),
        cmocka_unit_test(samples_find_more_cold_pages_than_faults_alone),
        cmocka_unit_test(little_is_spent_where_little_can_be_saved),
        cmocka_unit_test(the_forecast_tells_what_another_slowdown_saves),
        cmocka_unit_test(no_slowdown_means_no_faults),
        cmocka_unit_test(advice_is_followed),
        cmocka_unit_test(pressure_compresses_what_is_still_in_use),
        cmocka_unit_test(boundaries_are_not_overspent),
        cmocka_unit_test(watches_do_not_stay_on_idle_slow_memory),
        cmocka_unit_test(new_pages_rank_between_busy_and_idle_ones),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
