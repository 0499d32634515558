/* A parent and its young children are one account: see space/family.h. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "runtime/fork.h"
#include "space/chunk.h"
#include "space/family.h"
#include "support/fixture.h"

#define BYTES (48 * MIB)
#define PAGES (BYTES / page_bytes())
#define NOBODY 65534

static char *memory;

static int setup(void **state)
{
    (void)state;
#ifdef __SANITIZE_THREAD__
    print_message("ThreadSanitizer allows no threads in a forked child\n");
    exit(EXIT_SKIP);
#endif
    configure("ram,lz4/zsmalloc,zstd-3/zsmalloc");
    set("interval", "100ms");
    memory = map_text(BYTES, 4);
    return 0;
}

static int teardown(void **state)
{
    (void)state;
    assert_true(is_text(memory, BYTES, 4));
    return tier_unmap(memory, BYTES);
}

/* Reads so many objects of each page from `first` on, each once and in no order. */
static void read_objects(size_t first, size_t objects, void (*between)(size_t count))
{
    const size_t pages = PAGES - first;

    for (size_t at = 0; at < objects * pages; at++) {
        (void)((volatile char *)memory)[(first + at * 7919 % pages) * page_bytes() +
                                        at / pages * (page_bytes() / objects)];
        if (between)
            between(at);
    }
}

static int read_in_order(void *unused)
{
    (void)unused;
    return !is_text(memory, BYTES, 4) || resident_pages(memory, BYTES) > PAGES / 16;
}

static void a_reading_child_does_not_inflate(void **state)
{
    int status = 1;
    pid_t child;

    (void)state;
    make_cold(memory, BYTES);
    assert_int_equal(in_child(read_in_order, NULL), 0);

    /* It needs no thread for that. */
    child = fork();
    if (child == 0)
        _exit(read_in_order(NULL));
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
    assert_int_equal(resident_pages(memory, BYTES), 0);
}

#define TABLE_PAGES 512

static void read_entry(size_t count)
{
    (void)((volatile char *)memory)[count * 101 % TABLE_PAGES * page_bytes() +
                                    count / TABLE_PAGES * 32 % page_bytes()];
}

static int read_through_a_table(void *unused)
{
    (void)unused;
    read_objects(TABLE_PAGES, 4, read_entry);
    return resident_pages(memory, TABLE_PAGES * page_bytes()) < TABLE_PAGES ||
           resident_pages(memory, BYTES) > PAGES / 8;
}

static void a_child_keeps_the_pages_with_the_most_objects(void **state)
{
    (void)state;
    make_cold(memory, BYTES);
    assert_int_equal(in_child(read_through_a_table, NULL), 0);
}

static int read_three_objects(void *unused)
{
    (void)unused;
    read_objects(0, 3, NULL);
    return 0;
}

static void the_parent_learns_what_each_page_cost_its_child(void **state)
{
    size_t told = 0;

    (void)state;
    make_cold(memory, BYTES);
    assert_int_equal(in_child(read_three_objects, NULL), 0);
    for (uintptr_t at = (uintptr_t)memory; at < (uintptr_t)memory + BYTES; at += page_bytes()) {
        assert_non_null(family_misses(at));
        told += family_misses(at)[page_index(at)] == 3;
    }
    /* It keeps the first pages that it reads. */
    assert_in_range(told, PAGES * 9 / 10, PAGES);
}

static int read_small_objects(void *unused)
{
    size_t kept;

    (void)unused;
    read_objects(0, 12, NULL);
    kept = resident_pages(memory, BYTES);
    print_message("the child kept %zu of %zu pages\n", kept, PAGES);
    return kept < PAGES / 8 || kept > PAGES / 2;
}

static void a_child_keeps_half_of_the_saving_at_most_and_its_parent_pays(void **state)
{
    uint64_t before_ns = counter("children_ns");

    (void)state;
    make_cold(memory, BYTES);
    assert_int_equal(in_child(read_small_objects, NULL), 0);
    /* No miss takes under a microsecond. */
    assert_true(counter("children_ns") - before_ns > 4 * PAGES * NS_PER_US);
    await(counter("children") == 0);
}

static void a_parent_hides_nothing_that_a_young_child_shares(void **state)
{
    int to_child[2], status = 1;
    char *own, byte;
    pid_t child;

    (void)state;
    assert_int_equal(pipe(to_child), 0);
    set("interval", "1h"); /* for the child, which so stays young */
    child = fork();
    if (child == 0) {
        fork_settle();
        _exit(read(to_child[0], &byte, 1) != 1);
    }
    set("interval", "10ms");
    own = map_text(4 * MIB, 5);
    set("policy", "auto");
    await(resident_pages(own, 4 * MIB) == 0);
    await_passes(30);
    assert_int_equal(counter("children"), 1);
    assert_int_equal(resident_pages(memory, BYTES), PAGES);

    assert_int_equal(write(to_child[1], "", 1), 1);
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
    await(resident_pages(memory, BYTES) == 0);
    assert_int_equal(tier_unmap(own, 4 * MIB), 0);
}

static int work(void *unused)
{
    char *own = map_text(4 * MIB, 6);

    (void)unused;
    if (!family_is_young())
        return 1;
    set("policy", "auto");
    await(resident_pages(own, 4 * MIB) == 0);
    return family_is_young() || !is_text(own, 4 * MIB, 6);
}

static void a_child_that_lives_on_is_tiered(void **state)
{
    (void)state;
    make_cold(memory, BYTES);
    assert_int_equal(in_child(work, NULL), 0);
}

static size_t count_mappings(void)
{
    FILE *maps = fopen("/proc/self/maps", "re");
    size_t lines = 0;

    assert_non_null(maps);
    for (int next; (next = getc(maps)) != EOF;)
        lines += next == '\n';
    assert_int_equal(fclose(maps), 0);
    return lines;
}

static int read_and_count_mappings(void *unused)
{
    size_t before = count_mappings();

    (void)unused;
    read_objects(0, 2, NULL);
    return count_mappings() > before + PAGES / 8;
}

static int fork_as_nobody(void *unused)
{
    return setresuid(NOBODY, NOBODY, NOBODY) != 0 || in_child(read_and_count_mappings, unused);
}

/* Such a child cannot open /proc/self/mem. */
static void a_child_of_a_process_that_dropped_root_uses_few_mappings(void **state)
{
    (void)state;
    if (geteuid() != 0) {
        print_message("only root can change its user\n");
        skip();
    }
    make_cold(memory, BYTES);
    assert_int_equal(in_child(fork_as_nobody, NULL), 0);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, setup, teardown)
    const struct CMUnitTest tests[] = {
        TEST(a_reading_child_does_not_inflate),
        TEST(a_child_keeps_the_pages_with_the_most_objects),
        TEST(the_parent_learns_what_each_page_cost_its_child),
        TEST(a_child_keeps_half_of_the_saving_at_most_and_its_parent_pays),
        TEST(a_parent_hides_nothing_that_a_young_child_shares),
        TEST(a_child_that_lives_on_is_tiered),
        TEST(a_child_of_a_process_that_dropped_root_uses_few_mappings),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
