/* What Nomad, TPP, AMP and TierScape say of their policies, and `static`. */
#include "track/rate.h"
#include "world.h"

static void static_does_nothing(void **state)
{
    struct machine_config config = two_nodes(8, PAGES(4));
    struct machine *machine = start(&config, "static");

    (void)state;
    for (unsigned epoch = 0; epoch < 200; epoch++) {
        run(machine, 1, PAGES(4), PAGES(8), 3);
        assert_int_equal(machine->plan.move_count, 0);
        assert_false(machine->plan.wants_referenced);
    }
    machine_destroy(machine);
}

static void nomad_takes_one_fault_for_each_promotion(void **state)
{
    struct machine_config config = two_nodes(8, PAGES(4));
    struct machine *machine = start(&config, "nomad");

    (void)state;
    run(machine, 30, PAGES(4), PAGES(8), 2);
    assert_int_equal(machine->totals.promotions, PAGES(2));
    assert_int_equal(machine->totals.faults, PAGES(2));
    assert_int_equal(machine->used_pages[0], PAGES(4) - PAGES(4) / 50);
    machine_destroy(machine);
}

static void nomad_drops_a_candidate_that_is_not_used_again(void **state)
{
    struct machine_config config = two_nodes(8, PAGES(4));
    struct machine *machine = start(&config, "nomad");

    (void)state;
    run(machine, 2, PAGES(4), PAGES(5), 1);
    assert_int_equal(machine->totals.faults, PAGES(1));
    idle(machine, 10);
    assert_int_equal(machine->totals.promotions, 0);
    machine_destroy(machine);
}

static void tpp_promotes_in_the_second_hint_fault(void **state)
{
    struct machine_config config = two_nodes(8, PAGES(4));
    struct machine *machine = start(&config, "tpp");

    (void)state;
    for (unsigned epoch = 0; epoch < 30; epoch++) {
        run(machine, 1, PAGES(4), PAGES(8), 2);
        for (size_t at = 0; at < machine->plan.move_count; at++)
            assert_int_not_equal(machine->plan.moves[at].target, 0);
    }
    assert_int_equal(machine->totals.promotions, PAGES(2));
    assert_int_equal(machine->totals.tier_faults[1], 2 * PAGES(2));
    assert_between(share_in(machine, 0, PAGES(4), PAGES(8), 2), 1, 1);
    machine_destroy(machine);
}

/* All pages are used in every epoch, and every eighth a hundred times as often. */
static double scattered_share_under(const char *policy, bool huge)
{
    struct machine_config config = two_nodes(16, PAGES(4));
    struct machine *machine;
    double share;

    config.huge = huge;
    config.alpha = 1;
    machine = start(&config, policy);
    for (unsigned epoch = 0; epoch < 40; epoch++) {
        for (size_t page = 0; page < PAGES(16); page++)
            machine_access(machine, page, page % 8 ? 4 : 400);
        machine_pass(machine);
    }
    assert_int_equal(machine->totals.splits, 0);
    share = share_in(machine, 0, 0, PAGES(16), 8);
    machine_destroy(machine);
    return share;
}

static void small_pages_are_ranked_one_by_one_and_huge_ones_stay_whole(void **state)
{
    static const char *const policies[] = {"lru", "lfu", "amp", "waterfall", "analytical"};

    (void)state;
    for (size_t at = 0; at < ARRAY_SIZE(policies); at++) {
        print_message("%s\n", policies[at]);
        assert_between(scattered_share_under(policies[at], false), 0.9, 1);
        assert_between(scattered_share_under(policies[at], true), 0.25, 0.25);
    }
}

/* Samples name the pages that the accessed bits count, and must not be taken off that count. */
static void a_region_is_as_hot_with_samples_as_without(void **state)
{
    struct machine_config config = one_node(2);
    struct machine *machine;

    (void)state;
    config.sampled = true;
    machine = machine_create(&config, "waterfall");
    touch(machine, 0, PAGES(2), 1);
    run(machine, 60, 0, PAGES(1), 4);
    assert_int_equal(machine->totals.misses, 0);
    assert_between(share_in(machine, 0, PAGES(1), PAGES(2), 1), 0, 0);
    machine_destroy(machine);
}

/* Region 1 is used often and region 2 last. There is room for one region. */
static unsigned region_kept_by(const char *policy)
{
    struct machine_config config = two_nodes(3, PAGES(1));
    struct machine *machine;
    unsigned kept = 0;

    config.huge = true;
    machine = start(&config, policy);
    run(machine, 10, PAGES(1), PAGES(1) + 1, 1);
    run(machine, 2, PAGES(2), PAGES(2) + 1, 1);
    while (machine->regions[kept]->tier_pages[0] != CHUNK_PAGES)
        assert_true(++kept < 3);
    machine_destroy(machine);
    return kept;
}

static void lru_lfu_and_random_rank_huge_pages(void **state)
{
    (void)state;
    assert_int_equal(region_kept_by("lru"), 2);
    assert_int_equal(region_kept_by("lfu"), 1);
    assert_int_equal(region_kept_by("random"), 0);
}

static void random_fills_room_that_comes_free(void **state)
{
    struct machine_config config = two_nodes(16, PAGES(4));
    struct machine *machine = start(&config, "random");

    (void)state;
    machine->config.tiers[0].terms.capacity_pages = PAGES(8);
    idle(machine, 1);
    assert_int_equal(machine->used_pages[0], PAGES(8));
    assert_between(share_in(machine, 0, PAGES(4), PAGES(8), 1), 0, 0.75);
    machine_destroy(machine);
}

static void amp_takes_random_past_twenty_points(void **state)
{
    struct machine_config config = two_nodes(100, PAGES(50));
    struct machine *machine;

    (void)state;
    config.huge = true;
    machine = start(&config, "amp");
    run(machine, 2, 0, PAGES(69), CHUNK_PAGES);
    assert_string_not_equal(machine->plan.choice, "random");
    run(machine, 1, 0, PAGES(71), CHUNK_PAGES);
    assert_string_equal(machine->plan.choice, "random");
    machine_destroy(machine);
}

/* In one step of watched pages in eight, the program is preempted half way. */
static void amp_does_not_take_a_pause_for_a_difference_between_pages(void **state)
{
    struct machine_config config = two_nodes(16, PAGES(4));
    struct machine *machine = start(&config, "amp");
    unsigned paused = 0;

    (void)state;
    for (unsigned epoch = 0; epoch < 40; epoch++) {
        for (size_t page = 0; page < PAGES(16); page++) {
            uint64_t faults = machine->totals.tier_faults[0] + machine->totals.tier_faults[1];

            machine_access(machine, page, 400);
            if (machine->totals.tier_faults[0] + machine->totals.tier_faults[1] > faults &&
                page % 128 >= 120) {
                machine->waits[page] = rate_wait_code(config.interval_ns / 2);
                paused++;
            }
        }
        machine_pass(machine);
        assert_string_equal(machine->plan.choice, "random");
    }
    assert_true(paused >= PAGES(1) / 2);
    machine_destroy(machine);
}

static void amp_remembers_hit_ratios_for_36_epochs(void **state)
{
    struct machine_config config = two_nodes(4, PAGES(1));
    struct machine *machine = start(&config, "amp");

    (void)state;

    /* After the shift LRU hits in the second epoch, and LFU only in the seventh. */
    run(machine, 5, PAGES(1), PAGES(2), 1);
    assert_string_equal(machine->plan.choice, "lfu");
    run(machine, 2, PAGES(2), PAGES(3), 1);
    assert_string_equal(machine->plan.choice, "lru");
    run(machine, 4 + 35, PAGES(2), PAGES(3), 1);
    assert_string_equal(machine->plan.choice, "lru");
    run(machine, 1, PAGES(2), PAGES(3), 1);
    assert_string_equal(machine->plan.choice, "lfu");
    machine_destroy(machine);
}

/* Slow `ram`, then five compressed tiers, each slower and cheaper than the last. */
static struct machine_config seven_tiers(size_t regions)
{
    struct machine_config config = two_nodes(regions, CAPACITY_UNLIMITED);

    for (unsigned step = 0; step < 5; step++) {
        struct machine_tier tier = machine_lz4;

        tier.terms.ratio = 2 + step;
        tier.terms.price = machine_slow_ram.terms.price;
        tier.terms.fault_ns += step * step * 3000;
        machine_add_tier(&config, &tier);
    }
    return config;
}

static void waterfall_falls_one_tier_at_a_time(void **state)
{
    struct machine_config config = seven_tiers(2);
    struct machine *machine = start(&config, "waterfall");
    unsigned tier = 0;

    (void)state;
    for (unsigned epoch = 0; epoch < 40; epoch++) {
        run(machine, 1, 0, PAGES(1), 1);
        assert_in_range(machine_info(machine, PAGES(1))->tier, tier, tier + 1);
        tier = machine_info(machine, PAGES(1))->tier;
    }
    assert_int_equal(machine->used_pages[6], PAGES(1));
    assert_between(share_in(machine, 0, 0, PAGES(1), 1), 1, 1);

    /* A page that was used starts again from the top. */
    touch(machine, PAGES(1), PAGES(1) + 1, 1);
    idle(machine, 8);
    assert_int_equal(machine_info(machine, PAGES(1))->tier, 2);
    machine_destroy(machine);
}

static double cost_share(const struct machine *machine)
{
    double cost = 0;

    for (unsigned tier = 0; tier < machine->config.tier_count; tier++) {
        const struct policy_tier *terms = &machine->config.tiers[tier].terms;

        cost += (double)machine->used_pages[tier] * terms->price / terms->ratio;
    }
    return cost / (double)machine_page_count(machine);
}

static void analytical_spends_what_alpha_allows_on_the_hottest(void **state)
{
    static const double alphas[] = {1, 0.75, 0.5, 0.25, 0.1, 1};
    struct machine_config config = seven_tiers(64);
    struct machine *machine = start(&config, "analytical");
    double cheapest = 1.0 / 3 / 6;

    (void)state;
    for (size_t at = 0; at < ARRAY_SIZE(alphas); at++) {
        double bound = cheapest + alphas[at] * (1 - cheapest);
        uint64_t moves;

        machine->config.alpha = alphas[at];
        run(machine, 16, PAGES(30), PAGES(34), 1);
        assert_between(cost_share(machine), bound - 0.02, bound + 1e-5);
        assert_between(share_in(machine, 0, PAGES(30), PAGES(34), 1), 1, 1);

        moves = machine->totals.promotions + machine->totals.demotions;
        run(machine, 16, PAGES(30), PAGES(34), 1);
        assert_in_range(machine->totals.promotions + machine->totals.demotions - moves, 0,
                        PAGES(4));
    }
    machine->config.alpha = 0;
    idle(machine, 8);
    assert_int_equal(machine->used_pages[6], PAGES(64));
    machine_destroy(machine);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(static_does_nothing),
        cmocka_unit_test(nomad_takes_one_fault_for_each_promotion),
        cmocka_unit_test(nomad_drops_a_candidate_that_is_not_used_again),
        cmocka_unit_test(tpp_promotes_in_the_second_hint_fault),
        cmocka_unit_test(small_pages_are_ranked_one_by_one_and_huge_ones_stay_whole),
        cmocka_unit_test(a_region_is_as_hot_with_samples_as_without),
        cmocka_unit_test(lru_lfu_and_random_rank_huge_pages),
        cmocka_unit_test(random_fills_room_that_comes_free),
        cmocka_unit_test(amp_takes_random_past_twenty_points),
        cmocka_unit_test(amp_does_not_take_a_pause_for_a_difference_between_pages),
        cmocka_unit_test(amp_remembers_hit_ratios_for_36_epochs),
        cmocka_unit_test(waterfall_falls_one_tier_at_a_time),
        cmocka_unit_test(analytical_spends_what_alpha_allows_on_the_hottest),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
