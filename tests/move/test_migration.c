/* Transactions and shadows, between two `ram` tiers and with a compressed one. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "engine/staging.h"
#include "os/thread.h"
#include "space/directory.h"
#include "space/locks.h"
#include "support/fixture.h"
#include "vm/advise.h"

#define BYTES (4 * MIB)
#define WRITERS 3

static int setup(void **state)
{
    (void)state;
    configure(TWO_RAM_TIERS);
    return 0;
}

static void slow_pages_are_used_in_place(void **state)
{
    char *memory = map_text(BYTES, 1);
    uint64_t faults = counter("faults");

    (void)state;
    assert_int_equal(tier_move(memory, BYTES, SLOW), 0);
    assert_int_equal(resident_pages(memory, BYTES), BYTES / page_bytes());
    assert_true(is_text(memory, BYTES, 1));
    fill_text(memory, BYTES, 2);
    assert_int_equal(counter("faults"), faults);
    assert_int_equal(pages_in(memory, BYTES, SLOW), BYTES / page_bytes());
    assert_int_equal(tier_unmap(memory, BYTES), 0);
}

static void check_half_demotes_without_a_copy(int tier)
{
    char *memory = map_text(BYTES, 3);
    size_t page = page_bytes();
    uint64_t before = counter("shadow_demotions");
    uint64_t shadow_bytes;

    /* A huge page that is put together again loses its protection, and so its trusted copies. */
    assert_int_equal(vm_advise(memory, BYTES, MADV_NOHUGEPAGE), 0);
    assert_int_equal(tier_move(memory, BYTES, tier), 0);
    assert_int_equal(tier_move(memory, BYTES, 0), 0);
    shadow_bytes = counter("shadow_bytes");
    assert_in_range(shadow_bytes, tier == SLOW ? BYTES : 1, BYTES);
    assert_true(is_text(memory, BYTES, 3));
    for (size_t at = 0; at < BYTES; at += 2 * page)
        fill_text(memory + at, page, at);
    assert_in_range(counter("shadow_bytes"), shadow_bytes * 2 / 5, shadow_bytes * 3 / 5);
    assert_int_equal(tier_move(memory, BYTES, tier), 0);
    assert_int_equal(resident_pages(memory, BYTES), tier == SLOW ? BYTES / page : 0);
    assert_int_equal(counter("shadow_demotions") - before, BYTES / page / 2);
    assert_int_equal(counter("shadow_bytes"), 0);
    for (size_t at = 0; at < BYTES; at += 2 * page)
        assert_true(is_text(memory + at, page, at));
    assert_int_equal(tier_unmap(memory, BYTES), 0);
}

static void unwritten_pages_demote_without_a_copy(void **state)
{
    (void)state;
    check_half_demotes_without_a_copy(SLOW);
    check_half_demotes_without_a_copy(ZSTD);
    set("migration", "blocking");
    check_half_demotes_without_a_copy(SLOW);
}

/* A mark that only the shadow has would fail a comparison, and a copy would overwrite it. */
static void a_clean_demotion_reads_neither_frame(void **state)
{
    size_t page = page_bytes();
    char *memory = map_text(page, 8);
    struct run run;

    (void)state;
    assert_int_equal(tier_move(memory, page, SLOW), 0);
    assert_int_equal(tier_move(memory, page, 0), 0);
    run = (struct run){chunk_find((uintptr_t)memory), page_index((uintptr_t)memory), 1};
    *staging_shadow(run) = '\1';
    assert_true(is_text(memory, page, 8));
    assert_int_equal(tier_move(memory, page, SLOW), 0);
    assert_int_equal(memory[0], '\1');
    assert_int_equal(tier_unmap(memory, page), 0);
}

/* Without UFFDIO_MOVE each of these shadows is a VMA of its own. */
static void shadows_made_apart_demote_together(void **state)
{
    size_t page = page_bytes();
    char *memory = map_text(32 * page, 7);
    uint64_t before = counter("shadow_demotions");

    (void)state;
    assert_int_equal(tier_move(memory, 32 * page, SLOW), 0);
    for (size_t at = 0; at < 32; at++)
        assert_int_equal(tier_move(memory + at * 7 % 32 * page, page, 0), 0);
    assert_int_equal(tier_move(memory, 32 * page, SLOW), 0);
    assert_int_equal(counter("shadow_demotions") - before, 32);
    assert_int_equal(resident_pages(memory, 32 * page), 32);
    assert_true(is_text(memory, 32 * page, 7));
    assert_int_equal(tier_unmap(memory, 32 * page), 0);
}

static void shadows_are_real_frames(void **state)
{
    char *memory = map_text(8 * BYTES, 4);
    size_t before;

    (void)state;
#ifdef __SANITIZE_THREAD__
    print_message("ThreadSanitizer's own memory counts in RSS\n");
    assert_int_equal(tier_unmap(memory, 8 * BYTES), 0);
    skip();
#endif
    assert_int_equal(tier_move(memory, 8 * BYTES, SLOW), 0);
    before = rss_bytes();
    assert_int_equal(tier_move(memory, 8 * BYTES, 0), 0);
    assert_true(rss_bytes() > before + 7 * BYTES);
    set("shadow", "off");
    await(counter("shadow_bytes") == 0);
    await(rss_bytes() < before + 2 * BYTES);
    assert_int_equal(tier_move(memory, 8 * BYTES, SLOW), 0);
    assert_int_equal(tier_move(memory, 8 * BYTES, 0), 0);
    assert_int_equal(counter("shadow_bytes"), 0);
    assert_true(is_text(memory, 8 * BYTES, 4));
    assert_int_equal(tier_unmap(memory, 8 * BYTES), 0);
}

static void shadows_give_way_to_pages(void **state)
{
    char *first = map_text(BYTES, 5);
    char *second = map_text(BYTES, 6);
    size_t page = page_bytes();

    (void)state;
    configure("ram,ram:4M");
    assert_int_equal(tier_move(first, BYTES, SLOW), 0);
    assert_int_equal(tier_move(second, BYTES, SLOW), BYTES / page);
    assert_int_equal(tier_move(first, BYTES, 0), 0);
    assert_int_equal(tier_move(second, 3 * page, SLOW), 0);
    assert_int_equal(counter("shadow_bytes"), BYTES - 30 * page);
    assert_int_equal(tier_move(second, BYTES, SLOW), 0);
    assert_int_equal(counter("shadow_bytes"), 0);
    assert_true(is_text(first, BYTES, 5) && is_text(second, BYTES, 6));
    assert_int_equal(tier_unmap(first, BYTES), 0);
    assert_int_equal(tier_unmap(second, BYTES), 0);
}

static struct {
    uint64_t *memory;
    atomic_bool stop;
    atomic_ulong laps[WRITERS];
} counting;

#define COUNTED_PAGES 256

static void *count_up(void *argument)
{
    size_t writer = (size_t)argument;

    while (!counting.stop) {
        for (size_t page = 0; page < COUNTED_PAGES; page++)
            ((volatile uint64_t *)counting.memory)[page * page_bytes() / 8 + writer]++;
        counting.laps[writer]++;
    }
    return NULL;
}

/* A handler may still hold the fault of a thread that has gone on, and would bring its page in. */
static long await_handlers(const struct call *call)
{
    (void)call;
    map_lock();
    world_stop_movers();
    world_stop_faults();
    world_resume();
    map_unlock();
    return 0;
}

static void check_no_write_is_lost(bool transactional)
{
    static const int route[] = {SLOW, 0, SLOW, ZSTD, 0, LZ4, SLOW, 0};
    size_t bytes = COUNTED_PAGES * page_bytes();
    uint64_t commits = counter("tx_commits");
    uint64_t aborts = counter("tx_aborts");
    uint64_t demotions = counter("demotions");
    pthread_t threads[WRITERS];

    memset(&counting, 0, sizeof(counting));
    counting.memory = memset(tier_map(bytes), 0, bytes);
    for (size_t writer = 0; writer < WRITERS; writer++)
        assert_int_equal(pthread_create(&threads[writer], NULL, count_up, (void *)writer), 0);
    for (size_t step = 0; step < 64 || (transactional && counter("tx_aborts") == aborts); step++)
        assert_true(tier_move(counting.memory, bytes, route[step % ARRAY_SIZE(route)]) >= 0);
    counting.stop = true;
    for (size_t writer = 0; writer < WRITERS; writer++) {
        pthread_join(threads[writer], NULL);
        for (size_t page = 0; page < COUNTED_PAGES; page++)
            assert_int_equal(counting.memory[page * page_bytes() / 8 + writer],
                             counting.laps[writer]);
    }
    assert_true(counter("demotions") > demotions);
    assert_int_equal(counter("tx_commits") > commits, transactional);
    guard_call(await_handlers, (struct call){0});
    make_cold(counting.memory, bytes);
    assert_int_equal(tier_unmap(counting.memory, bytes), 0);
}

static void no_write_is_lost(void **state)
{
    (void)state;
    check_no_write_is_lost(true);
    set("migration", "blocking");
    check_no_write_is_lost(false);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(slow_pages_are_used_in_place, setup),
        cmocka_unit_test_setup(unwritten_pages_demote_without_a_copy, setup),
        cmocka_unit_test_setup(a_clean_demotion_reads_neither_frame, setup),
        cmocka_unit_test_setup(shadows_made_apart_demote_together, setup),
        cmocka_unit_test_setup(shadows_are_real_frames, setup),
        cmocka_unit_test_setup(shadows_give_way_to_pages, setup),
        cmocka_unit_test_setup(no_write_is_lost, setup),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
