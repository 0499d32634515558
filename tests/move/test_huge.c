/* A uniform 2 MiB region keeps its huge page when it moves. A mixed one is split. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "os/smaps.h"
#include "support/fixture.h"
#include "vm/advise.h"
#include "vm/vm.h"

#define REGION_BYTES (2 * MIB)
#define BYTES (2 * REGION_BYTES)

static char *memory;
static uint64_t huge_total;

static void add_huge(const struct smaps_entry *entry)
{
    if (entry->start < (uintptr_t)memory + BYTES && entry->end > (uintptr_t)memory)
        huge_total += entry->huge_bytes;
}

static uint64_t huge_bytes(void)
{
    int fd = open("/proc/self/smaps", O_RDONLY | O_CLOEXEC);

    huge_total = 0;
    assert_true(smaps_read(fd, add_huge) > 0);
    close(fd);
    return huge_total;
}

static int setup(void **state)
{
    (void)state;
    configure(TWO_RAM_TIERS);
    memory = tier_map(BYTES);
    vm_advise(memory, BYTES, MADV_HUGEPAGE);
    fill_text(memory, BYTES, 1);
    if (huge_bytes() != BYTES) {
        puts("skipped: the kernel gives no transparent huge pages");
        exit(EXIT_SKIP);
    }
    return 0;
}

static int teardown(void **state)
{
    (void)state;
    return !is_text(memory, BYTES, 1) || tier_unmap(memory, BYTES);
}

static void whole_regions_keep_their_huge_pages(void **state)
{
    static const int route[] = {SLOW, 0, SLOW, ZSTD, 0};
    uint64_t clean = counter("shadow_demotions");

    (void)state;
    for (size_t step = 0; step < ARRAY_SIZE(route); step++) {
        assert_int_equal(tier_move(memory, BYTES, route[step]), 0);
        assert_int_equal(huge_bytes(), route[step] == ZSTD ? 0 : BYTES);
    }
    assert_int_equal(counter("shadow_demotions") - clean, BYTES / page_bytes());
}

static void a_mixed_region_is_split_until_it_is_uniform_again(void **state)
{
    (void)state;
    make_cold(memory, REGION_BYTES / 2);
    assert_int_equal(huge_bytes(), REGION_BYTES);
    fill_text(memory, REGION_BYTES / 2, 1);
    await(huge_bytes() == BYTES);
}

static void one_fault_does_not_fill_a_cold_region(void **state)
{
    (void)state;
    make_cold(memory, BYTES);
    assert_true(is_text(memory, page_bytes(), 1));
    assert_int_equal(resident_pages(memory, BYTES), 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(whole_regions_keep_their_huge_pages, setup, teardown),
        cmocka_unit_test_setup_teardown(a_mixed_region_is_split_until_it_is_uniform_again, setup,
                                        teardown),
        cmocka_unit_test_setup_teardown(one_fault_does_not_fill_a_cold_region, setup, teardown),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
