/* The tracker, on one invented region. Tier 0 is `ram`, and tier 1 is compressed. */
#include "track/watch.h"
#include "world.h"

static struct region region;

static void observe(unsigned referenced_pages, unsigned referenced_epochs)
{
    static const struct history_context context = {.ram_tiers = 1, .asked_for_bits = true};

    region.referenced_pages = (uint16_t)referenced_pages;
    region.referenced_epochs = (uint16_t)referenced_epochs;
    history_observe(&region, &context);
    region.touched = region.fresh = (struct pageset){{0}};
    region.changed = (struct pageset){{0}};
}

static void hide(unsigned page)
{
    region.pages[page].flags |= INFO_WATCHED;
    region.mapped_pages--;
    region.watched_pages++;
    region.changed = pageset_range(0, CHUNK_PAGES);
}

static void fault(unsigned page)
{
    region.pages[page].flags &= (uint8_t)~INFO_WATCHED;
    region.mapped_pages++;
    region.watched_pages--;
    pageset_add(&region.touched, page);
}

/* A full region that was in use until now. */
static int set_up(void **state)
{
    (void)state;
    region = (struct region){.in_use_pages = CHUNK_PAGES,
                             .mapped_pages = CHUNK_PAGES,
                             .changed = pageset_range(0, CHUNK_PAGES)};
    region.tier_pages[0] = CHUNK_PAGES;
    for (unsigned page = 0; page < CHUNK_PAGES; page++)
        region.pages[page].flags = INFO_IN_USE;
    for (unsigned epoch = 0; epoch < 2 * LATELY_EPOCHS; epoch++)
        observe(CHUNK_PAGES, 1);
    return 0;
}

static void age_and_history_follow_the_bits(void **state)
{
    (void)state;
    observe(0, 1);
    observe(3, 1);
    observe(0, 1);
    observe(0, 1);
    assert_int_equal(region.history & 0x1f, 0x14);
    assert_int_equal(region.age_epochs, 2);
    assert_int_equal(history_idle_epochs(&region, 7), 2);
}

static void idle_time_adds_up_over_skipped_readings_and_windows(void **state)
{
    (void)state;
    observe(REFERENCED_UNKNOWN, 1);
    assert_int_equal(history_idle_epochs(&region, 0), 0);
    observe(0, 2);
    observe(0, 3);
    observe(0, 1);
    assert_int_equal(history_idle_epochs(&region, 0), 4);
}

static void a_hidden_page_ages_beside_busy_ones(void **state)
{
    (void)state;
    hide(5);
    for (unsigned epoch = 0; epoch < 6; epoch++)
        observe(CHUNK_PAGES - 1, 1);
    assert_int_equal(history_idle_epochs(&region, 5), 6);
    assert_int_equal(history_idle_epochs(&region, 6), 0);
    assert_int_equal(history_page_use(&region, 5), USE_NONE);
    assert_int_equal(history_page_use(&region, 6), USE_ALL);

    fault(5);
    observe(CHUNK_PAGES, 1);
    assert_int_equal(history_idle_epochs(&region, 5), 0);
}

static void a_page_that_keeps_coming_back_is_known_as_quick(void **state)
{
    (void)state;
    for (unsigned round = 0; round < 2; round++) {
        assert_false(history_is_quick(&region.pages[9]));
        hide(9);
        fault(9);
        observe(CHUNK_PAGES, 1);
    }
    assert_true(history_is_quick(&region.pages[9]));

    hide(9);
    observe(CHUNK_PAGES - 1, 1);
    fault(9);
    observe(CHUNK_PAGES, 1);
    assert_false(history_is_quick(&region.pages[9]));
}

static void bits_set_by_faults_are_not_held_against_the_group(void **state)
{
    (void)state;
    for (unsigned page = 0; page < 100; page++)
        hide(page);
    observe(0, 1);
    for (unsigned page = 0; page < 40; page++)
        fault(page);
    observe(45, 2);
    assert_int_equal(region.seen.window.pages, CHUNK_PAGES - 100);
    assert_int_equal(region.seen.window.used_pages, 5);
}

static void a_fetched_page_is_not_idle(void **state)
{
    (void)state;
    hide(0);
    region.pages[0].tier = 1;
    for (unsigned epoch = 0; epoch < 50; epoch++)
        observe(0, 1);
    fault(0);
    region.touched = (struct pageset){{0}};
    region.pages[0].tier = 0;
    region.changed = pageset_range(0, CHUNK_PAGES);
    observe(0, 1);
    assert_int_equal(history_idle_epochs(&region, 0), 0);
    assert_int_equal(history_idle_epochs(&region, 1), 51);

    /* Nor does it become idle while nobody looks. */
    for (unsigned epoch = 1; epoch < 10; epoch++)
        observe(REFERENCED_UNKNOWN, epoch);
    assert_int_equal(history_idle_epochs(&region, 0), 0);
}

static void a_window_that_began_before_a_move_says_nothing(void **state)
{
    (void)state;
    observe(REFERENCED_UNKNOWN, 1);
    history_disturb(&region);
    observe(10, 2);
    assert_int_equal(region.seen.window.pages, 0);
    observe(10, 1);
    assert_int_equal(region.seen.window.pages, CHUNK_PAGES);
}

static void old_stamps_do_not_wrap(void **state)
{
    (void)state;
    hide(0);
    for (unsigned epoch = 1; epoch < 140000; epoch++) {
        observe(0, 1);
        assert_true(history_idle_epochs(&region, 0) >= min_u64(epoch, 10000));
        assert_true(history_idle_epochs(&region, 1) >= min_u64(epoch, 10000));
    }
}

static unsigned probe(double faults, uint64_t boundaries)
{
    struct watch_request request = {.needs_pages = true, .mixed = true};
    struct watch_budget budget = {faults, boundaries};
    struct watch_plan plan;

    watch_choose(&region, &request, &budget, &plan);
    return pageset_count(&plan.watch);
}

static void a_probe_needs_budget_and_spares_held_pages(void **state)
{
    (void)state;
    region.pages[1].flags |= INFO_PINNED;
    region.pages[2].flags |= INFO_HOT;
    observe(100, 1);
    assert_int_equal(probe(0, 1000), 0);
    assert_int_equal(probe(1000, 100), 0);
    assert_int_equal(probe(1000, 1000), CHUNK_PAGES - 2);
}

static void probes_back_off(void **state)
{
    unsigned probes = 0;

    (void)state;
    for (unsigned epoch = 0; epoch < 320; epoch++) {
        observe(100, 1);
        probes += probe(1000, 1000) != 0;
    }
    assert_in_range(probes, 10, 14);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(age_and_history_follow_the_bits, set_up),
        cmocka_unit_test_setup(idle_time_adds_up_over_skipped_readings_and_windows, set_up),
        cmocka_unit_test_setup(a_hidden_page_ages_beside_busy_ones, set_up),
        cmocka_unit_test_setup(a_page_that_keeps_coming_back_is_known_as_quick, set_up),
        cmocka_unit_test_setup(bits_set_by_faults_are_not_held_against_the_group, set_up),
        cmocka_unit_test_setup(a_fetched_page_is_not_idle, set_up),
        cmocka_unit_test_setup(a_window_that_began_before_a_move_says_nothing, set_up),
        cmocka_unit_test_setup(old_stamps_do_not_wrap, set_up),
        cmocka_unit_test_setup(a_probe_needs_budget_and_spares_held_pages, set_up),
        cmocka_unit_test_setup(probes_back_off, set_up),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
