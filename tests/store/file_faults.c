/* Faults on pages in a file: what they wait for, and what happens when the read goes wrong. */
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "disk.h"
#include "support/fixture.h"
#include "support/kernel.h"

/* Enough that the first pages have left the write buffers. */
#define BYTES (16 * MIB)

#define POOL 1

static atomic_uint reads;
static atomic_bool stall_next_read, read_is_stalled, reads_fail;

/* Reads from the tier's file are the only ones into a buffer that is aligned to a page. */
static long watch_reads(long number, long buffer, const void *caller)
{
    (void)caller;
    if (number != SYS_pread64 || (size_t)buffer % page_bytes())
        return 0;
    reads++;
    if (atomic_exchange(&stall_next_read, false)) {
        read_is_stalled = true;
        await(!read_is_stalled);
    }
    return reads_fail ? -EIO : 0;
}

/* Each page has text of its own, from its number plus one. */
static char *map_on_disk(void)
{
    char tiers[512];
    char *memory;

    snprintf(tiers, sizeof(tiers), "ram,lz4,lz4/file@%s", disk_directory());
    configure(tiers);
    memory = tier_map(BYTES);
    assert_non_null(memory);
    for (size_t page = 0; page < BYTES / page_bytes(); page++)
        fill_text(memory + page * page_bytes(), page_bytes(), page + 1);
    make_cold(memory, BYTES);
    return memory;
}

static bool page_is_intact(const char *memory, size_t page)
{
    return is_text(memory + page * page_bytes(), page_bytes(), page + 1);
}

static void *read_first_byte(void *page)
{
    return (void *)(uintptr_t) * (volatile unsigned char *)page;
}

static pthread_t start_stalled_read(char *page)
{
    pthread_t thread;
    cpu_set_t cpus;

    /* The uffd engine has a handler for each CPU, and the stalled read takes one up. */
    sched_getaffinity(0, sizeof(cpus), &cpus);
    if (engine_is("uffd") && CPU_COUNT(&cpus) < 2)
        skip();
    stall_next_read = true;
    assert_int_equal(pthread_create(&thread, NULL, read_first_byte, page), 0);
    await(read_is_stalled);
    return thread;
}

static uintptr_t finish_stalled_read(pthread_t thread)
{
    void *byte;

    read_is_stalled = false;
    pthread_join(thread, &byte);
    return (uintptr_t)byte;
}

static void a_slow_read_holds_up_no_neighbour(void **state)
{
    char *memory = map_on_disk();
    pthread_t thread;

    (void)state;
    assert_int_equal(tier_move(memory + 5 * page_bytes(), 1, POOL), 0);
    thread = start_stalled_read(memory);
    assert_true(page_is_intact(memory, 5));
    assert_true(page_is_intact(memory, 9));
    finish_stalled_read(thread);
    assert_true(page_is_intact(memory, 0));
    tier_unmap(memory, BYTES);
}

static void a_slow_read_does_not_undo_a_write(void **state)
{
    char *memory = map_on_disk();
    pthread_t thread = start_stalled_read(memory);

    (void)state;
    fill_text(memory, page_bytes(), 99);
    make_cold(memory, page_bytes());
    finish_stalled_read(thread);
    assert_true(is_text(memory, page_bytes(), 99));
    tier_unmap(memory, BYTES);
}

static void a_sweep_reads_ahead(void **state)
{
    const size_t pages = BYTES / page_bytes();
    char *memory = map_on_disk();

    (void)state;
    set("interval", "1h");
    set("policy", "auto");
    reads = 0;
    for (size_t page = 0; page < pages; page++)
        assert_true(page_is_intact(memory, page));
    assert_in_range(reads, 1, pages / 8);
    tier_unmap(memory, BYTES);
}

static int errors;

static int read_after_trouble(void *how)
{
    char *memory = map_on_disk();

    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    dup2(errors, STDERR_FILENO);
    if (strcmp(how, "fails its checksum") == 0)
        disk_damage();
    else
        reads_fail = true;
    read_first_byte(memory);
    return 0;
}

static void a_bad_read_stops_the_process(void **state)
{
    char said[KIB] = "";

    errors = memfd_create("errors", 0);
    assert_int_equal(in_child(read_after_trouble, *state), 128 + SIGABRT);
    assert_true(pread(errors, said, sizeof(said) - 1, 0) > 0);
    assert_non_null(strstr(said, *state));
    assert_non_null(strstr(said, disk_directory()));
    close(errors);
}

int main(void)
{
    static char damaged[] = "fails its checksum";
    static char failed[] = "cannot be read: Input/output error";
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_slow_read_holds_up_no_neighbour),
        cmocka_unit_test(a_slow_read_does_not_undo_a_write),
        cmocka_unit_test(a_sweep_reads_ahead),
        cmocka_unit_test_prestate(a_bad_read_stops_the_process, damaged),
        cmocka_unit_test_prestate(a_bad_read_stops_the_process, failed),
    };

    require_engine();
    disk_directory();
    intercept_call = watch_reads;
    return cmocka_run_group_tests(tests, NULL, NULL);
}
