/* A program that links libtier: tier_malloc and its kin are managed, and nothing else is. */
#include <errno.h>
#include <malloc.h>
#include <stdlib.h>
#include <sys/mman.h>

#include <tier.h>

#include "support/cold.h"

#define BYTES ((size_t)1 << 20)

static void the_program_keeps_its_malloc(void **state)
{
    size_t before_bytes = mallinfo2().uordblks;
    void *block = malloc(50000);
    void *mapped = mmap(NULL, BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    (void)state;
    assert_true(mallinfo2().uordblks >= before_bytes + 50000);
    assert_int_equal(tier_where(block), -EINVAL);
    assert_int_equal(tier_where(mapped), -EINVAL);
    free(block);
    munmap(mapped, BYTES);
}

static void blocks_go_cold_and_come_back(void **state)
{
    char *blocks[] = {tier_malloc(BYTES), tier_calloc(BYTES, 1), tier_realloc(NULL, BYTES),
                      tier_aligned_alloc(8 * BYTES, BYTES)};

    (void)state;
    assert_int_equal((uintptr_t)blocks[3] % (8 * BYTES), 0);
    for (size_t index = 0; index < sizeof(blocks) / sizeof(blocks[0]); index++) {
        char *grown;

        fill_text(blocks[index], BYTES, index);
        make_cold(blocks[index], BYTES);
        grown = tier_realloc(blocks[index], 20 * BYTES);
        assert_true(is_text(grown, BYTES, index));
        make_cold(grown, BYTES);
        tier_free(grown);
    }
}

static void assert_refused(const void *block, int error)
{
    assert_null(block);
    assert_int_equal(errno, error);
    errno = 0;
}

static void edges_are_as_in_libc(void **state)
{
    char *first = tier_malloc(0), *second = tier_malloc(0);

    (void)state;
    assert_true(first && second && first != second);
    assert_int_equal(((uintptr_t)first | (uintptr_t)second) % 16, 0);
    assert_refused(tier_malloc(SIZE_MAX), ENOMEM);
    assert_refused(tier_malloc((size_t)1 << 47), ENOMEM);
    assert_refused(tier_calloc(SIZE_MAX / 2 + 2, 2), ENOMEM);
    assert_refused(tier_realloc(first, SIZE_MAX), ENOMEM);
    assert_refused(tier_aligned_alloc(24, 24), EINVAL);
    assert_refused(tier_aligned_alloc(0, 24), EINVAL);
    assert_refused(tier_aligned_alloc((size_t)1 << 63, 24), ENOMEM);
    assert_null(tier_realloc(first, 0));
    errno = EDOM;
    tier_free(second);
    tier_free(NULL);
    assert_int_equal(errno, EDOM);
}

static void a_large_block_goes_back_to_the_kernel_when_freed(void **state)
{
    const size_t bytes = 12 * BYTES;
    char *block = tier_malloc(bytes);
    uint64_t managed_bytes;

    (void)state;
    fill_text(block, bytes, 1);
    make_cold(block, bytes / 2);
    managed_bytes = counter("managed_bytes");
    tier_free(block);
    assert_int_equal(mincore(block, 1, &(unsigned char){0}), -1);
    assert_true(counter("managed_bytes") <= managed_bytes - bytes / 2);
}

static void a_large_block_keeps_its_cold_pages_as_it_grows(void **state)
{
    const size_t bytes = 12 * BYTES;
    char *block = tier_malloc(bytes);

    (void)state;
    fill_text(block, bytes, 1);
    make_cold(block, bytes);
    for (size_t grown = 2 * bytes; grown < 64 * bytes; grown *= 2) {
        block = tier_realloc(block, grown);
        assert_non_null(block);
        assert_int_equal(resident_pages(block, bytes - page_bytes()), 0);
    }
    block = tier_realloc(block, bytes);
    assert_true(is_text(block, bytes, 1));
    block = tier_realloc(block, 1000);
    assert_true(is_text(block, 1000, 1));
    tier_free(block);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_program_keeps_its_malloc),
        cmocka_unit_test(blocks_go_cold_and_come_back),
        cmocka_unit_test(edges_are_as_in_libc),
        cmocka_unit_test(a_large_block_goes_back_to_the_kernel_when_freed),
        cmocka_unit_test(a_large_block_keeps_its_cold_pages_as_it_grows),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
