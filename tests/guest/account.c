/*
 * The saving is real in the cgroup's account. A huge page that is only partly unmapped stays
 * charged in full, though RSS falls.
 *
 *     account MEMORY_CURRENT_FILE huge|small
 */
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "os/sys.h"
#include "support/fixture.h"
#include "vm/advise.h"

#define BYTES (24 * MIB)
#define HOT_STRIDE 128

static const char *account;
static bool expects_huge;

static uint64_t field_of(const char *path, const char *key)
{
    char text[4 * KIB];

    assert_true(sys_read_file(path, text, sizeof(text)) > 0);
    return sys_field(text, key);
}

static void cold_pages_among_hot_ones_are_no_longer_charged(void **state)
{
    const size_t page = page_bytes();
    char *memory = tier_map(BYTES), setting[64];
    uint64_t before;

    (void)state;
    configure("ram,lz4");
    sys_read_file("/sys/kernel/mm/transparent_hugepage/enabled", setting, sizeof(setting));
    if (strstr(setting, "[madvise]"))
        assert_int_equal(vm_advise(memory, BYTES, MADV_HUGEPAGE), 0);
    memset(memory, 1, BYTES);
    assert_int_equal(field_of("/proc/self/smaps_rollup", "AnonHugePages:") * KIB >= BYTES / 2,
                     expects_huge);
    before = field_of(account, "");
    for (size_t at = 0; at < BYTES; at += HOT_STRIDE * page)
        make_cold(memory + at + page, (HOT_STRIDE - 1) * page);
    assert_in_range(field_of(account, ""), 0, before - BYTES * 3 / 4);
    for (size_t at = 0; at < BYTES; at += HOT_STRIDE * page / 2)
        assert_int_equal(memory[at], 1);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(cold_pages_among_hot_ones_are_no_longer_charged)};

    if (argc != 3) {
        fprintf(stderr, "usage: %s MEMORY_CURRENT_FILE huge|small\n", argv[0]);
        return 2;
    }
    account = argv[1];
    expects_huge = strcmp(argv[2], "huge") == 0;
    return cmocka_run_group_tests(tests, NULL, NULL);
}
