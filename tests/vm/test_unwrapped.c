/*
 * Mapping calls that pass no wrapper keep their meaning under the uffd engine. The fixture has no
 * wrappers, so libc's functions go straight to the kernel here.
 */
#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>

#include "numbered_pages.h"
#include "support/fixture.h"

#define PAGES ((size_t)1024)
#define BYTES (PAGES * PAGE)
#define READ_WRITE (PROT_READ | PROT_WRITE)
#define PRIVATE (MAP_PRIVATE | MAP_ANONYMOUS)

#define RACE_PAGES 16
#define RACE_ROUNDS 400

/* Each test gets a new one, evicted. Page N holds the text of seed N. */
static char *cold;

static char *page(size_t number)
{
    return cold + number * PAGE;
}

static void fill(size_t first, size_t end)
{
    for (size_t number = first; number < end; number++)
        fill_text(page(number), PAGE, number);
}

static bool intact(size_t first, size_t end)
{
    return holds_pages(page(first), first, end);
}

static int set_up(void **state)
{
    (void)state;
    configure(TWO_RAM_TIERS);
    cold = tier_map(BYTES);
    assert_non_null(cold);
    fill(0, PAGES);
    make_cold(cold, BYTES);
    return 0;
}

/* Leaves pages in every state from 100 on: with a shadow, written, in a slow tier, and stored. */
static void mix_states(void)
{
    assert_true(intact(100, 110));
    fill(120, 140);
    assert_int_equal(tier_move(page(130), 10 * PAGE, SLOW), 0);
}

static void discarded_pages_read_as_zeros(void **state)
{
    (void)state;
    mix_states();
    assert_int_equal(madvise(page(50), 700 * PAGE, MADV_DONTNEED), 0);
    assert_true(is_zero(page(50), 700) && intact(0, 50) && intact(750, PAGES));
}

static void a_discard_frees_the_stored_copies(void **state)
{
    uint64_t before_bytes = counter("managed_bytes");

    (void)state;
    assert_int_equal(madvise(cold, BYTES, MADV_DONTNEED), 0);
    await(counter("managed_bytes") <= before_bytes - BYTES);
}

static void discarded_pages_can_be_used_and_tiered_again(void **state)
{
    (void)state;
    mix_states();
    assert_int_equal(madvise(cold, BYTES, MADV_DONTNEED), 0);
    fill(0, PAGES);
    await(tier_move(cold, BYTES, ZSTD) >= 0 && resident_pages(cold, BYTES) == 0);
    assert_true(intact(0, PAGES));
}

static void a_write_cancels_a_lazy_free(void **state)
{
    (void)state;
    mix_states();
    assert_int_equal(madvise(cold, BYTES, MADV_FREE), 0);
    fill(0, PAGES);
    await(tier_move(cold, BYTES, ZSTD) >= 0 && resident_pages(cold, BYTES) == 0);
    assert_true(intact(0, PAGES));
}

static void unmapped_bytes_never_show_through(void **state)
{
    (void)state;
    mix_states();
    assert_ptr_equal(mmap(page(90), 200 * PAGE, READ_WRITE, PRIVATE | MAP_FIXED, -1, 0), page(90));
    assert_int_equal(munmap(page(600), 100 * PAGE), 0);
    assert_true(is_zero(page(90), 200));
    await(tier_where(page(90)) == -EINVAL && tier_where(page(600)) == -EINVAL);
    assert_true(is_zero(page(90), 200));
    assert_true(intact(0, 90) && intact(290, 600) && intact(700, PAGES));
}

static void a_remap_carries_the_bytes(void **state)
{
    char *target = tier_map(BYTES);

    (void)state;
    memset(target, 'x', BYTES);
    make_cold(target, BYTES);
    assert_true(intact(100, 110));
    fill(120, 140);
    assert_ptr_equal(
        mremap(page(90), 100 * PAGE, 150 * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, target + PAGE),
        target + PAGE);
    assert_true(holds_pages(target + PAGE, 90, 190) && is_zero(target + 101 * PAGE, 50));
    assert_true(target[0] == 'x' && target[151 * PAGE] == 'x');
    assert_true(intact(0, 90) && intact(190, PAGES));
    await(tier_move(target + PAGE, 100 * PAGE, ZSTD) >= 0 &&
          resident_pages(target + PAGE, 100 * PAGE) == 0);
    assert_true(holds_pages(target + PAGE, 90, 190));
}

static void a_remap_that_keeps_its_source_leaves_zeros(void **state)
{
    char *moved = mremap(page(10), 50 * PAGE, 50 * PAGE, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, NULL);

    (void)state;
    assert_ptr_not_equal(moved, MAP_FAILED);
    assert_true(is_zero(page(10), 50) && holds_pages(moved, 10, 60));
}

static void a_mapping_that_grows_in_place_gains_zeros(void **state)
{
    (void)state;
    assert_ptr_equal(mremap(cold, BYTES, 100 * PAGE, 0), cold);
    assert_ptr_equal(mremap(cold, 100 * PAGE, 200 * PAGE, 0), cold);
    assert_true(is_zero(page(100), 100) && intact(0, 100));
    fill(100, 200);
    assert_true(intact(0, 200));
}

static int first_half_is_zero(void *unused)
{
    (void)unused;
    return !(is_zero(cold, PAGES / 2) && intact(PAGES / 2, PAGES));
}

static int discard_first_half(void *unused)
{
    return madvise(cold, BYTES / 2, MADV_DONTNEED) != 0 || first_half_is_zero(unused);
}

static void discards_hold_on_both_sides_of_a_fork(void **state)
{
    (void)state;
    assert_int_equal(in_child(discard_first_half, NULL), 0);
    assert_true(intact(0, 1));
    assert_int_equal(madvise(cold, BYTES / 2, MADV_DONTNEED), 0);
    assert_int_equal(in_child(first_half_is_zero, NULL), 0);
}

static atomic_bool racing;

static void *move_back_and_forth(void *unused)
{
    for (int tier = 0; racing; tier = tier ? 0 : LZ4)
        tier_move(cold, PAGE * 2 * RACE_PAGES, tier);
    return unused;
}

/* The pages next to the discarded ones show that no eviction of ours is taken for a discard. */
static void discards_race_with_moves(void **state)
{
    uint64_t demotions = counter("demotions");
    pthread_t mover;
    bool right = true;

    (void)state;
    racing = true;
    assert_int_equal(pthread_create(&mover, NULL, move_back_and_forth, NULL), 0);
    for (unsigned round = 0; right && round < RACE_ROUNDS; round++) {
        right = madvise(cold, RACE_PAGES * PAGE, MADV_DONTNEED) == 0;
        if (round % 2)
            pause_briefly();
        right = right && is_zero(cold, RACE_PAGES);
        fill(0, RACE_PAGES);
        if (round % 3 == 0)
            pause_briefly();
        right = right && intact(0, (size_t)2 * RACE_PAGES);
    }
    racing = false;
    pthread_join(mover, NULL);
    assert_true(right);
    assert_true(counter("demotions") > demotions);
}

#define on_cold(test) cmocka_unit_test_setup(test, set_up)

int main(void)
{
    const struct CMUnitTest tests[] = {
        on_cold(discarded_pages_read_as_zeros),
        on_cold(a_discard_frees_the_stored_copies),
        on_cold(discarded_pages_can_be_used_and_tiered_again),
        on_cold(a_write_cancels_a_lazy_free),
        on_cold(unmapped_bytes_never_show_through),
        on_cold(a_remap_carries_the_bytes),
        on_cold(a_remap_that_keeps_its_source_leaves_zeros),
        on_cold(a_mapping_that_grows_in_place_gains_zeros),
        on_cold(discards_hold_on_both_sides_of_a_fork),
        on_cold(discards_race_with_moves),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
