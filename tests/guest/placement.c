/* Frames and pools lie on the nodes named. placement.sh gives each test its settings. */
#include <errno.h>
#include <numaif.h>
#include <seccomp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include <tier.h>

#include "nodes.h"

#define BYTES (6 * MIB)
#define HUGE_BYTES (2 * MIB)

static void move_all(char *memory, size_t bytes, int tier)
{
    assert_int_equal(tier_move(memory, bytes, tier), 0);
    assert_int_equal(tier_where(memory + bytes - 1), tier);
}

static void frames_follow(int fast_node, int slow_node)
{
    char *memory = map_text(BYTES);
    uint64_t faults;

    assert_all_on(fast_node, memory, BYTES);
    move_all(memory, BYTES, 1);
    assert_all_on(slow_node, memory, BYTES);

    faults = counter("faults");
    assert_true(is_text(memory, BYTES, 0));
    fill_text(memory, BYTES, 1);
    assert_int_equal(counter("faults"), faults);
    assert_all_on(slow_node, memory, BYTES);

    move_all(memory, BYTES, 0);
    assert_all_on(fast_node, memory, BYTES);
    make_cold(memory, BYTES);
    move_all(memory, BYTES, 1);
    assert_all_on(slow_node, memory, BYTES);
    make_cold(memory, BYTES);
    assert_true(is_text(memory, BYTES, 1));
    assert_all_on(fast_node, memory, BYTES);
}

static void node_1_is_slow(void **state)
{
    (void)state;
    frames_follow(0, 1);
}

/* The kernel would choose node 0, so only libtier can have put new memory on node 1. */
static void node_1_is_fast(void **state)
{
    (void)state;
    frames_follow(1, 0);
}

/* Reads `memory` until NUMA balancing has promoted unmanaged memory that is read alongside. */
static void read_while_the_kernel_balances(const char *memory)
{
    char *plain = mmap(NULL, BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    unsigned long slow_node = 1 << 1;

    assert_int_equal(mbind(plain, BYTES, MPOL_BIND, &slow_node, 64, 0), 0);
    fill_text(plain, BYTES, 0);
    assert_all_on(1, plain, BYTES);
    assert_int_equal(mbind(plain, BYTES, MPOL_DEFAULT, NULL, 0, 0), 0);
    while (pages_on(0, plain, BYTES) < BYTES / page_bytes() / 2)
        assert_true(is_text(plain, BYTES, 0) && is_text(memory, BYTES, 0));
    assert_int_equal(munmap(plain, BYTES), 0);
}

static void the_kernel_leaves_slow_pages_alone(void **state)
{
    char *memory = map_text(BYTES);

    (void)state;
    move_all(memory, BYTES, 1);
    /* Twice, so that the scan has been past every mapping in between. */
    read_while_the_kernel_balances(memory);
    read_while_the_kernel_balances(memory);
    assert_all_on(1, memory, BYTES);
}

/* Tier 1 is a pool on node 1, and tier 2 a pool on node 0. */
static void pools_lie_on_their_nodes(void **state)
{
    char *memory = map_text(BYTES);
    size_t on_0, on_1 = anonymous_bytes_on(1);

    (void)state;
    move_all(memory, BYTES, 1);
    assert_int_equal(resident_pages(memory, BYTES), 0);
    assert_true(counter("tiers.1.bytes") > MIB / 2);
    assert_in_range(anonymous_bytes_on(1) - on_1, counter("tiers.1.bytes") * 9 / 10, BYTES);

    on_0 = anonymous_bytes_on(0);
    move_all(memory, BYTES, 2);
    assert_true(counter("tiers.2.bytes") > MIB / 2);
    assert_in_range(anonymous_bytes_on(0) - on_0, counter("tiers.2.bytes") * 9 / 10, BYTES);
    assert_true(anonymous_bytes_on(1) < on_1 + MIB / 4);
    assert_true(is_text(memory, BYTES, 0));
}

/* The filter is in place before libtier first needs a node. placement.sh counts the warnings. */
static void tiering_goes_on_without_numa_calls(void **state)
{
    const int calls[] = {SCMP_SYS(mbind), SCMP_SYS(move_pages), SCMP_SYS(set_mempolicy),
                         SCMP_SYS(get_mempolicy)};
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    char *memory;

    (void)state;
    assert_int_equal(seccomp_attr_set(filter, SCMP_FLTATR_CTL_TSYNC, 1), 0);
    for (size_t i = 0; i < sizeof(calls) / sizeof(calls[0]); i++)
        assert_int_equal(seccomp_rule_add(filter, SCMP_ACT_ERRNO(EPERM), calls[i], 0), 0);
    assert_int_equal(seccomp_load(filter), 0);
    seccomp_release(filter);

    memory = map_text(BYTES);
    for (int round = 0; round < 2; round++) {
        assert_true(tier_move(memory, BYTES, 1) >= 0);
        assert_true(is_text(memory, BYTES, 0));
        make_cold(memory, BYTES);
        assert_true(is_text(memory, BYTES, 0));
    }
}

static char *map_huge_text(void)
{
    char *memory = tier_map(BYTES + HUGE_BYTES);

    assert_non_null(memory);
    memory += -(uintptr_t)memory % HUGE_BYTES;
    assert_int_equal(madvise(memory, BYTES, MADV_HUGEPAGE), 0);
    fill_text(memory, BYTES, 0);
    assert_int_equal(huge_bytes(memory, BYTES), BYTES);
    return memory;
}

static void whole_huge_pages_stay_huge(void **state)
{
    char *memory = map_huge_text();

    (void)state;
    for (int tier = 1; tier >= 0; tier--) {
        move_all(memory, BYTES, tier);
        assert_all_on(tier, memory, BYTES);
        assert_int_equal(huge_bytes(memory, BYTES), BYTES);
        assert_true(is_text(memory, BYTES, 0));
    }
}

static unsigned long khugepaged_scans(void)
{
    FILE *file = fopen("/sys/kernel/mm/transparent_hugepage/khugepaged/full_scans", "r");
    char text[32];

    assert_non_null(file);
    assert_non_null(fgets(text, sizeof(text), file));
    assert_int_equal(fclose(file), 0);
    return strtoul(text, NULL, 10);
}

/* The scan that is under way may be past our memory already, so this waits for the next too. */
static void await_khugepaged(void)
{
    for (unsigned long end = khugepaged_scans() + 2; khugepaged_scans() < end;)
        usleep(1000);
}

/* Moves the first `part` bytes to the slow node, and sees that khugepaged leaves both parts be. */
static void split_across_nodes(char *memory, size_t part, size_t bytes)
{
    move_all(memory, part, 1);
    await_khugepaged();
    assert_all_on(1, memory, part);
    assert_all_on(0, memory + part, bytes - part);
}

static void mixed_huge_pages_are_split(void **state)
{
    char *memory = map_huge_text();
    size_t part = HUGE_BYTES / 4;

    (void)state;
    split_across_nodes(memory, part, BYTES);
    make_cold(memory + HUGE_BYTES, part);
    assert_all_on(0, memory + HUGE_BYTES + part, HUGE_BYTES - part);
    assert_int_equal(huge_bytes(memory, BYTES), BYTES - 2 * HUGE_BYTES);
    assert_true(is_text(memory, BYTES, 0));
}

/* The host gives huge pages to all, and this move comes before libtier has started its threads. */
static void the_first_move_outlasts_khugepaged(void **state)
{
    char *memory = map_text(BYTES);

    (void)state;
    split_across_nodes(memory + -(uintptr_t)memory % HUGE_BYTES, HUGE_BYTES / 4, HUGE_BYTES);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(node_1_is_slow),
        cmocka_unit_test(node_1_is_fast),
        cmocka_unit_test(the_kernel_leaves_slow_pages_alone),
        cmocka_unit_test(pools_lie_on_their_nodes),
        cmocka_unit_test(tiering_goes_on_without_numa_calls),
        cmocka_unit_test(whole_huge_pages_stay_huge),
        cmocka_unit_test(mixed_huge_pages_are_split),
        cmocka_unit_test(the_first_move_outlasts_khugepaged),
    };

    return run_named_test(tests, sizeof(tests) / sizeof(tests[0]), argc, argv);
}
