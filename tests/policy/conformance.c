/* What holds for every policy. */
#include <stdlib.h>
#include <string.h>

#include "world.h"

#define REGIONS 8

static struct machine_config random_config(uint64_t *seed)
{
    static const struct machine_tier *const tiers[] = {&machine_slow_ram, &machine_slow_ram,
                                                       &machine_lz4, &machine_zstd};
    struct machine_config config = machine_defaults(REGIONS);

    for (size_t at = 0; at < ARRAY_SIZE(tiers); at++)
        if (random_next(seed) % 3)
            machine_add_tier(&config, tiers[at]);
    for (unsigned tier = 0; tier + 1 < config.tier_count; tier++)
        if (random_next(seed) % 3)
            config.tiers[tier].terms.capacity_pages = random_next(seed) % PAGES(REGIONS / 2);
    config.interval_ns = NS_PER_MS << random_next(seed) % 10;
    config.slowdown = random_share(seed) * random_share(seed);
    config.alpha = random_share(seed);
    config.pressure = random_next(seed) % 4 ? 0 : random_share(seed);
    config.blind = random_next(seed) % 4 == 0;
    config.huge = random_next(seed) % 2;
    config.skipped_passes = random_next(seed) % 3;
    return config;
}

static void check_plan(const struct machine *machine)
{
    struct pageset planned[REGIONS] = {0};

    assert_non_null(machine->plan.choice);
    for (size_t at = 0; at < machine->plan.move_count; at++) {
        const struct policy_move *move = &machine->plan.moves[at];

        assert_in_range(move->region, 0, REGIONS - 1);
        assert_true(move->target < machine->config.tier_count || move->target == MOVE_WATCH ||
                    move->target == MOVE_UNWATCH);
        assert_true(!at || move->target <= move[-1].target);
        assert_int_not_equal(pageset_count(&move->pages), 0);
        for_each_page (page, &move->pages) {
            uint8_t flags = machine->regions[move->region]->pages[page].flags;

            assert_int_equal(flags & (INFO_IN_USE | INFO_PINNED), INFO_IN_USE);
            assert_false(pageset_has(&planned[move->region], page));
            pageset_add(&planned[move->region], page);
            if (move->target < MAX_TIERS) {
                assert_false(flags & INFO_BUSY);
                assert_false((flags & INFO_INCOMPRESSIBLE) &&
                             machine->config.tiers[move->target].terms.compressed);
            }
        }
    }
}

static void plans_are_well_formed_on_random_machines(void **state)
{
    static const uint8_t flags[] = {INFO_PINNED, INFO_HOT, INFO_COLD, INFO_BUSY,
                                    INFO_INCOMPRESSIBLE};
    uint64_t moves = 0;
    unsigned kinds = 1;

    (void)state;
    while (policy_name(kinds))
        kinds++;
    for (uint64_t round = 0; round < 150; round++) {
        uint64_t seed = round;
        struct machine_config config = random_config(&seed);
        struct machine *machine = machine_create(&config, policy_name((unsigned)round % kinds));

        for (unsigned phase = 0; phase < 6; phase++) {
            size_t first = random_next(&seed) % PAGES(REGIONS);
            size_t end = min_u64(first + random_next(&seed) % PAGES(3), PAGES(REGIONS));
            size_t step = 1 + random_next(&seed) % 3;

            for (unsigned epoch = 0; epoch < 8; epoch++) {
                size_t page = random_next(&seed) % PAGES(REGIONS);

                touch(machine, page, page + 1, 1);
                machine_set_flags(machine, page, flags[random_next(&seed) % sizeof(flags)]);
                run(machine, 1, first, end, step);
                check_plan(machine);
                moves += machine->plan.move_count;
            }
            if (random_next(&seed) % 4 == 0)
                machine_set_policy(machine, policy_name((unsigned)(random_next(&seed) % kinds)));
        }
        machine_destroy(machine);
    }
    assert_true(moves > 1000);
}

static void advice_decides_what_a_cap_keeps(void **state)
{
    (void)state;
    for (unsigned kind = 0; policy_name(kind); kind++) {
        struct machine_config config = two_nodes(4, PAGES(2));
        struct machine *machine = start(&config, policy_name(kind));

        for (size_t page = 0; page < CHUNK_PAGES; page++) {
            machine_set_flags(machine, PAGES(1) + page, INFO_COLD);
            machine_set_flags(machine, PAGES(3) + page, INFO_HOT);
        }
        assert_int_equal(policy_coldness(machine->policy, machine->regions[1], 0), UINT8_MAX);
        assert_int_equal(policy_coldness(machine->policy, machine->regions[3], 0), 0);
        run(machine, 10, 0, PAGES(2), 1);
        if (strcmp(policy_name(kind), "static") != 0) {
            assert_between(share_in(machine, 0, PAGES(3), PAGES(4), 1), 1, 1);
            assert_between(share_in(machine, 1, PAGES(1), PAGES(2), 1), 1, 1);
        }
        machine_destroy(machine);
    }
}

static void a_hot_set_is_found_and_followed(void **state)
{
    static const char *const policies[] = {"auto", "nomad", "multiclock", "amp"};

    (void)state;
    for (size_t at = 0; at < 6 * ARRAY_SIZE(policies); at++) {
        struct machine_config config = two_nodes(16, PAGES(5));
        struct machine *machine;

        /* AMP ranks whole regions. For the others, every fourth page of the heap is hot too. */
        bool scattered = at / 4 % 2 && strcmp(policies[at % 4], "amp") != 0;

        config.blind = at / 8 == 1;
        config.skipped_passes = at / 8 == 2 ? 4 : 0;
        config.interval_ns = 100 * NS_PER_MS;
        machine = start(&config, policies[at % 4]);
        for (size_t part = 3; part > 0; part--) {
            size_t first = scattered ? part : PAGES(4 * part);
            size_t end = scattered ? PAGES(16) : first + PAGES(4);
            size_t step = scattered ? 4 : 1;
            uint64_t promotions;

            run(machine, 60, first, end, step);
            if (share_in(machine, 0, first, end, step) < 0.9)
                fail_msg("%s, case %zu, part %zu: %.2f", policies[at % 4], at / 4, part,
                         share_in(machine, 0, first, end, step));
            /* Once it is found, nothing is left to exchange. */
            run(machine, 30, first, end, step);
            promotions = machine->totals.promotions;
            run(machine, 70, first, end, step);
            assert_in_range(machine->totals.promotions - promotions, 0, CHUNK_PAGES);
        }
        machine_destroy(machine);
    }
}

static void a_new_policy_ends_the_old_one_s_watches(void **state)
{
    struct machine_config config = two_nodes(8, PAGES(4));
    struct machine *machine = start(&config, "nomad");

    (void)state;
    run(machine, 10, 0, PAGES(8), 4);
    assert_true(watched_pages(machine) > 0);
    machine_set_policy(machine, "static");
    idle(machine, 1);
    assert_int_equal(watched_pages(machine), 0);
    machine_destroy(machine);
}

static bool memory_is_out;
static size_t held_bytes;

static void *scarce_alloc(size_t bytes)
{
    if (memory_is_out)
        return NULL;
    held_bytes += bytes;
    return must_allocate(bytes);
}

static void scarce_free(void *block, size_t bytes)
{
    held_bytes -= bytes;
    free(block);
}

static void without_memory_a_pass_plans_nothing_and_recovers(void **state)
{
    static const struct policy_memory memory = {scarce_alloc, scarce_free};

    (void)state;
    for (unsigned kind = 0; policy_name(kind); kind++) {
        struct machine_config config = two_nodes(4, PAGES(4));
        struct machine *machine = start(&config, "static");

        memory_is_out = true;
        assert_null(policy_create(kind, &memory, 0));
        memory_is_out = false;
        policy_destroy(machine->policy);
        machine->policy = policy_create(kind, &memory, 0);
        machine->config.tiers[0].terms.capacity_pages = PAGES(2);

        memory_is_out = true;
        idle(machine, 10);
        assert_int_equal(machine->totals.demotions, 0);
        memory_is_out = false;
        idle(machine, 10);
        if (strcmp(policy_name(kind), "static") != 0)
            assert_true(machine->used_pages[0] <= PAGES(2));
        machine_destroy(machine);
        assert_int_equal(held_bytes, 0);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(plans_are_well_formed_on_random_machines),
        cmocka_unit_test(advice_decides_what_a_cap_keeps),
        cmocka_unit_test(a_hot_set_is_found_and_followed),
        cmocka_unit_test(a_new_policy_ends_the_old_one_s_watches),
        cmocka_unit_test(without_memory_a_pass_plans_nothing_and_recovers),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
