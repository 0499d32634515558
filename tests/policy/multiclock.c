/* Each edge of MULTI-CLOCK's Figure 4, by its number. */
#include "policy/papers/multiclock.h"

#include "world.h"

#define FAST 0
#define SLOW PAGES(4)

static unsigned state_of(const struct machine *machine, size_t page)
{
    return machine_info(machine, page)->policy_state;
}

/* Four regions in each tier, and room to spare in the fast one. */
static int set_up(void **state)
{
    struct machine_config config = two_nodes(8, PAGES(4));
    struct machine *machine = machine_create(&config, "multiclock");

    machine->config.tiers[0].terms.capacity_pages = PAGES(6);
    for (size_t page = 0; page < PAGES(8); page++)
        machine_place(machine, page, page >= SLOW);
    machine_pass(machine);
    *state = machine;
    return 0;
}

static int tear_down(void **state)
{
    machine_destroy(*state);
    return 0;
}

static void use_region(struct machine *machine, size_t first, unsigned epochs)
{
    run(machine, epochs, first, first + CHUNK_PAGES, 1);
}

static void use_climbs_the_lists(void **state)
{
    assert_int_equal(state_of(*state, FAST), CLOCK_INACTIVE); /* 5 */
    use_region(*state, FAST, 1);
    assert_int_equal(state_of(*state, FAST), CLOCK_INACTIVE_REFERENCED); /* 2 */
    use_region(*state, FAST, 1);
    assert_int_equal(state_of(*state, FAST), CLOCK_ACTIVE); /* 6 */
    use_region(*state, FAST, 1);
    assert_int_equal(state_of(*state, FAST), CLOCK_ACTIVE_REFERENCED); /* 7 */
    use_region(*state, FAST, 1);
    assert_int_equal(state_of(*state, FAST), CLOCK_ACTIVE_REFERENCED); /* no promote list here */
}

static void disuse_descends_them(void **state)
{
    use_region(*state, FAST, 1);
    idle(*state, 1);
    assert_int_equal(state_of(*state, FAST), CLOCK_INACTIVE); /* 1 */
    use_region(*state, FAST, 3);
    idle(*state, 1);
    assert_int_equal(state_of(*state, FAST), CLOCK_ACTIVE); /* 8 */
    idle(*state, 3);
    assert_int_equal(state_of(*state, FAST), CLOCK_ACTIVE);
    idle(*state, 5);
    assert_int_equal(state_of(*state, FAST), CLOCK_INACTIVE); /* 9 */
}

static void the_promote_list_is_promoted(void **state)
{
    use_region(*state, SLOW, 3);
    assert_int_equal(machine_info(*state, SLOW)->tier, 1);
    use_region(*state, SLOW, 1);
    assert_int_equal(machine_info(*state, SLOW)->tier, 0); /* 10, 13 */
    use_region(*state, SLOW, 1);
    assert_int_equal(state_of(*state, SLOW), CLOCK_ACTIVE_REFERENCED);
}

static void a_page_that_cannot_move_waits_on_the_promote_list(void **state)
{
    machine_set_flags(*state, SLOW, INFO_BUSY);
    use_region(*state, SLOW, 4);
    assert_int_equal(state_of(*state, SLOW), CLOCK_PROMOTE); /* 10 */
    use_region(*state, SLOW, 1);
    assert_int_equal(state_of(*state, SLOW), CLOCK_PROMOTE); /* 12 */
    idle(*state, 1);
    assert_int_equal(state_of(*state, SLOW), CLOCK_ACTIVE); /* 11 */
}

static void pressure_demotes_inactive_pages_to_the_high_watermark(void **state)
{
    struct machine *machine = *state;

    run(machine, 3, 0, PAGES(2), 1);
    assert_int_equal(machine->totals.demotions, 0);
    machine->config.tiers[0].terms.capacity_pages = PAGES(3);
    run(machine, 1, 0, PAGES(2), 1);
    assert_int_equal(machine->used_pages[0], PAGES(3) - PAGES(3) / 50); /* 3 */
    assert_between(share_in(machine, 0, 0, PAGES(2), 1), 1, 1);
}

static void pressure_keeps_the_active_list_in_proportion(void **state)
{
    struct machine *machine = *state;
    size_t active_pages = 0;

    run(machine, 2, 0, PAGES(4), 1);
    machine->config.tiers[0].terms.capacity_pages = PAGES(4);
    idle(machine, 1);
    for (size_t page = 0; page < PAGES(4); page++)
        active_pages += state_of(machine, page) == CLOCK_ACTIVE;
    assert_int_equal(active_pages, PAGES(2)); /* 9, early: the ratio is 1:1 in so small a tier */
}

static void a_page_touched_once_is_not_promoted_even_among_hot_ones(void **state)
{
    struct machine *machine = *state;

    touch(machine, SLOW, PAGES(8), 1);
    run(machine, 40, SLOW + 1, SLOW + CHUNK_PAGES, 1);
    assert_int_equal(machine_info(machine, SLOW)->tier, 1);
    assert_int_equal(machine->totals.promotions, CHUNK_PAGES - 1);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(use_climbs_the_lists),
        TEST(disuse_descends_them),
        TEST(the_promote_list_is_promoted),
        TEST(a_page_that_cannot_move_waits_on_the_promote_list),
        TEST(pressure_demotes_inactive_pages_to_the_high_watermark),
        TEST(pressure_keeps_the_active_list_in_proportion),
        TEST(a_page_touched_once_is_not_promoted_even_among_hot_ones),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
