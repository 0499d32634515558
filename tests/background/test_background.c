/* What happens unasked: idle pages are compressed, and caps hold. */
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <unistd.h>

#include "background/terms.h"
#include "move/transaction.h"
#include "space/locks.h"
#include "support/fixture.h"
#include "vm/advise.h"
#include "vm/vm.h"

#define BYTES (48 * MIB)

static int setup(void **state)
{
    (void)state;
    configure("ram,lz4/zsmalloc,zstd-3/zsmalloc");
    return 0;
}

static void idle_pages_are_compressed(void **state)
{
    char *memory = map_text(BYTES, 1);

    (void)state;
    await_passes(15);
    assert_int_equal(resident_pages(memory, BYTES), BYTES / page_bytes());
    set("policy", "auto");
    await(resident_pages(memory, BYTES) == 0);
    assert_true(is_text(memory, BYTES, 1));
    assert_int_equal(tier_unmap(memory, BYTES), 0);
    await(tier_counter(1, "bytes") + tier_counter(2, "bytes") == 0);
}

static void a_cap_holds_during_a_load(void **state)
{
    size_t peak_pages = 0;
    char *memory;

    (void)state;
    set("fast", "8M");
    memory = tier_map(BYTES);
    for (size_t at = 0; at < BYTES; at += MIB) {
        fill_text(memory + at, MIB, at);
        peak_pages = max_u64(peak_pages, resident_pages(memory, BYTES));
    }
    for (size_t at = 0; at < BYTES; at += MIB) {
        assert_true(is_text(memory + at, MIB, at));
        peak_pages = max_u64(peak_pages, resident_pages(memory, BYTES));
    }
    /* On an overloaded machine, a thread that has waited too long is let through. */
    assert_in_range(peak_pages * page_bytes(), 4 * MIB, BYTES / 2);
    await(resident_pages(memory, BYTES) * page_bytes() <= 8 * MIB);
    set("fast", "5%");
    await(resident_pages(memory, BYTES) * page_bytes() <= BYTES / 20);
    assert_int_equal(tier_unmap(memory, BYTES), 0);
}

/* As a thread does that is preempted inside mmap, for longer than a load takes. */
static void *dawdle_with_the_map_lock(void *taken)
{
    map_lock();
    *(atomic_bool *)taken = true;
    usleep(500000);
    map_unlock();
    return NULL;
}

/* The cap is larger than the gated neighbourhood, so nothing but a new gate stops this load. */
static void a_load_does_not_outrun_the_gates(void **state)
{
    const size_t bytes = 160 * MIB;
    atomic_bool taken = false;
    size_t peak_pages = 0;
    pthread_t dawdler;
    char *memory;

    (void)state;
    set("fast", "40M");
    memory = tier_map(bytes);
    assert_int_equal(pthread_create(&dawdler, NULL, dawdle_with_the_map_lock, &taken), 0);
    await(atomic_load(&taken));
    for (size_t at = 0; at < bytes; at += MIB) {
        memset(memory + at, 1, MIB);
        peak_pages = max_u64(peak_pages, resident_pages(memory, bytes));
    }
    assert_int_equal(pthread_join(dawdler, NULL), 0);
    assert_int_equal(tier_unmap(memory, bytes), 0);
    assert_in_range(peak_pages * page_bytes(), 20 * MIB, bytes / 2);
}

static void readers_in_order_are_served_ahead(void **state)
{
    static const long strides[] = {1, -1, 2, -2};
    const long pages = (long)(4 * MIB / page_bytes());
    char *memory = map_text(4 * MIB, 6);

    (void)state;
    /* Only `static` does without it. No pass is to move the pages meanwhile. */
    set("interval", "1h");
    set("policy", "auto");
    for (size_t at = 0; at < ARRAY_SIZE(strides); at++) {
        long stride = strides[at];
        uint64_t faults;

        make_cold(memory, 4 * MIB);
        faults = counter("faults");
        for (long page = stride > 0 ? 0 : pages - 1; page >= 0 && page < pages; page += stride)
            (void)*(volatile char *)(memory + (size_t)page * page_bytes());
        if (at < 2)
            assert_in_range(counter("faults") - faults, 1, pages / 8);
        else
            assert_in_range(resident_pages(memory, 4 * MIB), 1, pages / 2);
        assert_true(is_text(memory, 4 * MIB, 6));
    }
    assert_int_equal(tier_unmap(memory, 4 * MIB), 0);
}

static void full_tiers_spill_into_the_next(void **state)
{
    char *memory;

    (void)state;
    configure("ram:4M,ram:4M,lz4/zsmalloc:1M,zstd/zsmalloc");
    memory = map_text(BYTES / 2, 2);
    await(resident_pages(memory, BYTES / 2) * page_bytes() <= 8 * MIB);
    assert_in_range(tier_counter(1, "bytes"), 3 * MIB, 4 * MIB);
    assert_in_range(tier_counter(2, "bytes"), MIB / 2, MIB);
    assert_true(tier_counter(3, "pages") > 0);
    assert_true(is_text(memory, BYTES / 2, 2));
    assert_int_equal(tier_unmap(memory, BYTES / 2), 0);
}

static uint64_t encodes(unsigned tier)
{
    struct store_stats stats;

    store_read_stats(tiers.list[tier].store, &stats);
    return stats.encodes;
}

/* Faults wait for as long as reclaim goes on, so it must not try each page in turn. */
static void reclaim_gives_up_at_once_when_all_tiers_are_full(void **state)
{
    const size_t bytes = 4 * BYTES;
    uint64_t before;
    char *memory;

    (void)state;
    configure("ram,lz4/zbud:2M");
    memory = map_text(bytes, 8);
    assert_true(tier_move(memory, bytes, 1) > 0);
    before = encodes(1);
    set("fast", "4M");
    await(domains[DEFAULT_DOMAIN].reclaim_stuck);
    assert_in_range(encodes(1) - before, 1, bytes / page_bytes() / BATCH_PAGES);
    assert_true(is_text(memory, bytes, 8));

    /* It goes on as soon as there is room. */
    set("tiers", "ram,lz4/zbud:2M,lz4/zsmalloc");
    await(resident_pages(memory, bytes) * page_bytes() <= 4 * MIB);
    assert_int_equal(tier_unmap(memory, bytes), 0);
}

static void advice_decides_who_leaves(void **state)
{
    char *memory = map_text(12 * MIB, 3);
    size_t third_pages = 4 * MIB / page_bytes();

    (void)state;
    assert_int_equal(tier_advise(memory, 4 * MIB, TIER_HOT), 0);
    assert_int_equal(tier_advise(memory + 8 * MIB, 4 * MIB, TIER_COLD), 0);
    set("fast", "6M");
    await(resident_pages(memory, 12 * MIB) * page_bytes() <= 6 * MIB);
    assert_int_equal(resident_pages(memory, 4 * MIB), third_pages);
    assert_int_equal(resident_pages(memory + 8 * MIB, 4 * MIB), 0);
    assert_int_equal(tier_unmap(memory, 12 * MIB), 0);
}

/* Pages that were used a moment ago still go first, wherever the search for victims stands. */
static void a_cold_range_that_will_be_needed_stays(void **state)
{
    char *memory = map_text(4 * MIB, 8);

    (void)state;
    set("interval", "200ms");
    set("policy", "auto");
    assert_int_equal(tier_advise(memory, 4 * MIB, TIER_COLD), 0);
    await(resident_pages(memory, 4 * MIB) == 0);
    assert_int_equal(tier_advise(memory, 4 * MIB, TIER_WILLNEED), 0);
    await(resident_pages(memory, 4 * MIB) * page_bytes() == 4 * MIB);
    await_passes(5);
    assert_int_equal(resident_pages(memory, 4 * MIB) * page_bytes(), 4 * MIB);
    assert_true(is_text(memory, 4 * MIB, 8));
    assert_int_equal(tier_unmap(memory, 4 * MIB), 0);
}

static void hot_pages_leave_last(void **state)
{
    (void)state;
    set("interval", "1h");
    for (size_t hot = 0; hot < 3; hot++) {
        char *memory = map_text(12 * MIB, hot);
        char *advised = memory + hot * 4 * MIB;

        assert_int_equal(counter("managed_bytes"), 12 * MIB);
        assert_int_equal(tier_advise(advised, 4 * MIB, TIER_HOT), 0);
        set("fast", "3M");
        await(resident_pages(memory, 12 * MIB) * page_bytes() <= 3 * MIB);
        assert_int_equal(resident_pages(memory, hot * 4 * MIB), 0);
        assert_int_equal(resident_pages(advised + 4 * MIB, (2 - hot) * 4 * MIB), 0);
        assert_in_range(resident_pages(advised, 4 * MIB) * page_bytes(), 2 * MIB, 3 * MIB);
        set("fast", "none");
        assert_int_equal(tier_unmap(memory, 12 * MIB), 0);
    }
}

static void incompressible_data_does_not_crowd_out_the_rest(void **state)
{
    char *noise = tier_map(8 * MIB);
    char *text = map_text(4 * MIB, 6);

    (void)state;
    assert_int_equal(getrandom(noise, 8 * MIB, 0), 8 * MIB);
    /* No pass, so what was refused once is not tried again. */
    set("interval", "1h");
    assert_int_equal(tier_move(noise, 8 * MIB, 2), 8 * MIB / page_bytes());
    set("fast", "4M");
    await(tier_counter(0, "bytes") <= 10 * MIB);
    assert_in_range(resident_pages(text, 4 * MIB) * page_bytes(), MIB, 2 * MIB);
    assert_true(is_text(text, 4 * MIB, 6));
    assert_int_equal(tier_unmap(noise, 8 * MIB), 0);
    assert_int_equal(tier_unmap(text, 4 * MIB), 0);
}

static void incompressible_data_is_seldom_tried_again(void **state)
{
    const size_t bytes = 24 * MIB;
    char *noise = tier_map(bytes);
    uint64_t before = encodes(1) + encodes(2);

    (void)state;
    assert_int_equal(getrandom(noise, bytes, 0), bytes);
    set("policy", "auto");
    await(encodes(1) + encodes(2) > before);
    await_passes(100);
    assert_in_range(encodes(1) + encodes(2) - before, 1, 2 * bytes / page_bytes());

    /* In the end it is, and so data that has changed does leave. */
    fill_text(noise, bytes, 7);
    await(resident_pages(noise, bytes) == 0);
    assert_true(is_text(noise, bytes, 7));
    assert_int_equal(tier_unmap(noise, bytes), 0);
}

static void pools_shrink_when_most_objects_go(void **state)
{
    char *memory = map_text(BYTES, 5);
    size_t page = page_bytes();
    uint64_t pool_bytes;
    size_t before;

    (void)state;
    make_cold(memory, BYTES);
    pool_bytes = tier_counter(2, "bytes");
    before = rss_bytes();
    for (size_t at = 0; at < BYTES; at += 4 * page)
        assert_int_equal(vm_advise(memory + at + page, 3 * page, MADV_DONTNEED), 0);
    await(tier_counter(2, "bytes") < pool_bytes / 2);
    await(rss_bytes() < before - pool_bytes / 3);
    assert_true(is_text(memory, page, 5));
    assert_int_equal(memory[page], 0);
    assert_int_equal(tier_unmap(memory, BYTES), 0);
}

static void pages_that_stay_keep_no_copies(void **state)
{
    char *memory = map_text(BYTES, 7);

    (void)state;
    make_cold(memory, BYTES);
    assert_true(is_text(memory, BYTES / 2, 7));
    assert_true(counter("shadow_bytes") > BYTES / 16);
    /* The copies that `static` kept go too. */
    set("slowdown", "0%");
    set("policy", "auto");
    assert_true(is_text(memory, BYTES, 7));
    await(counter("shadow_bytes") == 0);
    assert_int_equal(resident_pages(memory, BYTES), BYTES / page_bytes());
    assert_true(is_text(memory, BYTES, 7));
    assert_int_equal(tier_unmap(memory, BYTES), 0);
}

static double ratio_told_to_policies(unsigned tier)
{
    double ratio;

    map_lock();
    ratio = terms_of_tier(&domains[DEFAULT_DOMAIN], tier).ratio;
    map_unlock();
    return ratio;
}

static void a_few_odd_pages_do_not_rule_a_pool_out(void **state)
{
    char *odd = map_text(MIB, 1), *usual = map_text(BYTES, 2);
    double typical = ratio_told_to_policies(2);

    (void)state;
    for (size_t at = 0; at < MIB; at += page_bytes())
        assert_int_equal(getrandom(odd + at, page_bytes() / 2, 0), page_bytes() / 2);
    assert_int_equal(tier_move(odd, MIB, 2), 0);
    assert_true(ratio_told_to_policies(2) < 0.7 * typical);
    assert_int_equal(tier_move(usual, BYTES, 1), 0);
    assert_int_equal(resident_pages(odd, MIB) + resident_pages(usual, BYTES), 0);
    assert_true(ratio_told_to_policies(2) > 0.8 * typical);
    assert_int_equal(tier_unmap(odd, MIB), 0);
    assert_int_equal(tier_unmap(usual, BYTES), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(a_few_odd_pages_do_not_rule_a_pool_out, setup),
        cmocka_unit_test_setup(idle_pages_are_compressed, setup),
        cmocka_unit_test_setup(a_cap_holds_during_a_load, setup),
        cmocka_unit_test_setup(a_load_does_not_outrun_the_gates, setup),
        cmocka_unit_test_setup(readers_in_order_are_served_ahead, setup),
        cmocka_unit_test_setup(full_tiers_spill_into_the_next, setup),
        cmocka_unit_test_setup(reclaim_gives_up_at_once_when_all_tiers_are_full, setup),
        cmocka_unit_test_setup(advice_decides_who_leaves, setup),
        cmocka_unit_test_setup(a_cold_range_that_will_be_needed_stays, setup),
        cmocka_unit_test_setup(hot_pages_leave_last, setup),
        cmocka_unit_test_setup(incompressible_data_does_not_crowd_out_the_rest, setup),
        cmocka_unit_test_setup(incompressible_data_is_seldom_tried_again, setup),
        cmocka_unit_test_setup(pools_shrink_when_most_objects_go, setup),
        cmocka_unit_test_setup(pages_that_stay_keep_no_copies, setup),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
