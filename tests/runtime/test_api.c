/* The calls of tier.h on ranges, and compressed tiers. */
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>

#include "runtime/switch.h"
#include "support/fixture.h"

#define BYTES (6 * MIB)

static int setup(void **state)
{
    (void)state;
    configure(TWO_RAM_TIERS);
    return 0;
}

static void every_codec_and_pool_returns_every_byte(void **state)
{
    char *memory = map_text(BYTES, 1);
    size_t pages = BYTES / page_bytes();

    (void)state;
    configure("ram,lz4/zbud,lz4/z3fold,lz4/zsmalloc,zstd/zbud,zstd/z3fold,zstd/zsmalloc,"
              "deflate/zbud,deflate/z3fold,deflate/zsmalloc");
    set("shadow", "off");
    for (int tier = 1; tier <= 9; tier++) {
        assert_int_equal(tier_move(memory, BYTES, tier), 0);
        assert_int_equal(resident_pages(memory, BYTES), 0);
        assert_int_equal(pages_in(memory, BYTES, tier), pages);
        assert_in_range(tier_counter(tier, "bytes"), 1, BYTES - 1);
        assert_true(is_text(memory, BYTES, 1));
        assert_int_equal(tier_counter(tier, "faults"), pages);
        assert_int_equal(pages_in(memory, BYTES, 0), pages);
    }
    for (int tier = 9; tier > 0; tier -= 2)
        assert_int_equal(tier_move(memory, BYTES, tier), 0);
    assert_int_equal(resident_pages(memory, BYTES), 0);
    assert_true(is_text(memory, BYTES, 1));
    assert_int_equal(tier_unmap(memory, BYTES), 0);
    assert_int_equal(counter("managed_bytes"), 0);
}

static void ranges_need_no_alignment(void **state)
{
    size_t page = page_bytes();
    char *memory = map_text(8 * page, 2);

    (void)state;
    assert_int_equal(tier_move(memory + 2 * page - 1, 2, ZSTD), 0);
    assert_int_equal(pages_in(memory, 8 * page, ZSTD), 2);
    assert_int_equal(resident_pages(memory + page, 2 * page), 0);
    assert_int_equal(tier_move(memory + 5 * page, 0, ZSTD), 0);
    assert_int_equal(resident_pages(memory, 8 * page), 6);
    assert_true(is_text(memory, 8 * page, 2));
    assert_int_equal(tier_unmap(memory, 8 * page), 0);
}

static void bad_arguments_change_nothing(void **state)
{
    char *memory = map_text(BYTES, 3);
    char unmanaged = 0;
    uint64_t value = 7;

    (void)state;
    assert_int_equal(tier_where(&unmanaged), -EINVAL);
    assert_int_equal(tier_where(NULL), -EINVAL);
    assert_int_equal(tier_advise(&unmanaged, 1, TIER_HOT), -EINVAL);
    assert_int_equal(tier_advise(memory, 1, 99), -EINVAL);
    assert_int_equal(tier_move(memory, BYTES + 1, ZSTD), -EINVAL);
    assert_int_equal(tier_move(memory, SIZE_MAX, ZSTD), -EINVAL);
    assert_int_equal(tier_move(memory, BYTES, ZSTD + 1), -EINVAL);
    assert_int_equal(tier_move(memory, BYTES, -1), -EINVAL);
    assert_int_equal(tier_unmap(memory, BYTES + 1), -EINVAL);
    assert_int_equal(tier_stat("nothing", &value), -EINVAL);
    assert_int_equal(value, 7);
    assert_int_equal(tier_set("fast", "1,5G"), -EINVAL);
    assert_int_equal(tier_set("engine", engine_is("uffd") ? "mprotect" : "uffd"), -EBUSY);
    assert_null(tier_map(SIZE_MAX));
    assert_int_equal(errno, ENOMEM);
    assert_int_equal(resident_pages(memory, BYTES), BYTES / page_bytes());
    assert_int_equal(tier_unmap(memory, BYTES), 0);
    assert_int_equal(tier_where(memory), -EINVAL);
}

static void filled_pages_take_no_pool_space(void **state)
{
    uint64_t *memory = tier_map(BYTES);
    size_t words = page_bytes() / sizeof(*memory);

    (void)state;
    for (size_t at = 0; at < BYTES / sizeof(*memory); at++)
        memory[at] = at / words * UINT64_C(0x0123456789abcdef);
    make_cold(memory, BYTES);
    assert_int_equal(tier_counter(ZSTD, "bytes"), 0);
    for (size_t at = 0; at < BYTES / sizeof(*memory); at++)
        assert_true(memory[at] == at / words * UINT64_C(0x0123456789abcdef));
    assert_int_equal(tier_unmap(memory, BYTES), 0);
}

static void incompressible_and_pinned_pages_stay(void **state)
{
    size_t page = page_bytes();
    char *memory = map_text(16 * page, 4);

    (void)state;
    assert_int_equal(getrandom(memory + 14 * page, 2 * page, 0), 2 * page);
    assert_int_equal(tier_move(memory, 16 * page, ZSTD), 2);
    assert_int_equal(tier_move(memory, page, SLOW), 0);
    assert_int_equal(tier_advise(memory, 3 * page, TIER_PIN), 0);
    assert_int_equal(pages_in(memory, 3 * page, 0), 3);
    assert_int_equal(tier_move(memory, 16 * page, ZSTD), 5);
    assert_int_equal(resident_pages(memory, 16 * page), 5);
    assert_true(is_text(memory, 3 * page, 4));
    /* No wrapper stands between this call and the kernel. */
    assert_int_equal(getrandom(memory + page, 16, 0), 16);
    assert_int_equal(tier_advise(memory, 3 * page, TIER_NORMAL), 0);
    make_cold(memory, 3 * page);
    assert_int_equal(tier_unmap(memory, 16 * page), 0);
}

static void willneed_fetches_in_the_background(void **state)
{
    char *memory = map_text(BYTES, 5);
    uint64_t faults = counter("faults");

    (void)state;
    make_cold(memory, BYTES);
    assert_int_equal(tier_advise(memory, BYTES / 2, TIER_WILLNEED), 0);
    await(pages_in(memory, BYTES, 0) == BYTES / 2 / page_bytes());
    assert_int_equal(resident_pages(memory, BYTES), BYTES / 2 / page_bytes());
    assert_true(is_text(memory, BYTES / 2, 5));
    assert_int_equal(counter("faults"), faults);
    assert_int_equal(tier_unmap(memory, BYTES), 0);
}

static void a_full_pool_leaves_pages_behind(void **state)
{
    char *memory = map_text(BYTES, 6);
    int stayed;

    (void)state;
    configure("ram,zstd/zsmalloc:256K");
    stayed = tier_move(memory, BYTES, 1);
    assert_in_range(stayed, 1, BYTES / page_bytes() - 1);
    assert_int_equal(resident_pages(memory, BYTES), stayed);
    assert_in_range(tier_counter(1, "bytes"), 1, 256 * KIB);
    assert_true(is_text(memory, BYTES, 6));
    assert_int_equal(tier_unmap(memory, BYTES), 0);
}

static void off_brings_everything_back_and_on_resumes(void **state)
{
    char error[SETTINGS_ERROR_BYTES];
    char *memory = map_text(BYTES, 7);
    size_t pages = BYTES / page_bytes();

    (void)state;
    make_cold(memory, BYTES);
    assert_int_equal(tier_move(memory, MIB, SLOW), 0);
    assert_int_equal(runtime_off(error), 0);
    assert_int_equal(resident_pages(memory, BYTES), pages);
    assert_int_equal(tier_move(memory, BYTES, ZSTD), pages);
    assert_true(is_text(memory, BYTES, 7));
    assert_int_equal(getrandom(memory, 16, 0), 16);
    assert_int_equal(runtime_on(error), 0);
    make_cold(memory, BYTES);
    assert_int_equal(tier_unmap(memory, BYTES), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(every_codec_and_pool_returns_every_byte, setup),
        cmocka_unit_test_setup(ranges_need_no_alignment, setup),
        cmocka_unit_test_setup(bad_arguments_change_nothing, setup),
        cmocka_unit_test_setup(filled_pages_take_no_pool_space, setup),
        cmocka_unit_test_setup(incompressible_and_pinned_pages_stay, setup),
        cmocka_unit_test_setup(willneed_fetches_in_the_background, setup),
        cmocka_unit_test_setup(a_full_pool_leaves_pages_behind, setup),
        cmocka_unit_test_setup(off_brings_everything_back_and_on_resumes, setup),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
