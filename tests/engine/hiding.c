/* What each way of hiding a page means for the program, and for those who look at it. */
#include <errno.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include <tier.h>

#include "../interpose/harness.h"
#include "arch/cpu.h"

#define CHUNK_BYTES (2UL << 20)

/* Like a runtime that has its own system calls: no wrapper sees this. */
static long unwrapped(long number, long a, long b, long c)
{
    return cpu_system_call(number, a, b, c, 0, 0, 0);
}

static bool has_userfaultfd(void)
{
    long fd = unwrapped(SYS_userfaultfd, O_CLOEXEC | UFFD_USER_MODE_ONLY, 0, 0);

    return fd >= 0 && close((int)fd) == 0;
}

/* Newer than the headers of some distributions. */
enum {
    GUARD_INSTALL = 102,
    GUARD_REMOVE = 103
};

static bool has_guards(void)
{
    void *page = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    return unwrapped(SYS_madvise, (long)page, 1, GUARD_INSTALL) == 0;
}

static void require_more_than_mprotect(void)
{
    if (!has_userfaultfd() && !has_guards())
        skip_scenario("only userfaultfd and guard regions can do this");
}

static char *whole_chunks(size_t count)
{
    char *start = managed((count + 1) * CHUNK_BYTES);

    /* A huge page would make all of a chunk used at its first touch. */
    assert_int_equal(madvise(start, (count + 1) * CHUNK_BYTES, MADV_NOHUGEPAGE), 0);
    return start + -(uintptr_t)start % CHUNK_BYTES;
}

static unsigned mappings_in(const char *start, size_t bytes)
{
    int fd = open("/proc/self/maps", O_RDONLY | O_CLOEXEC);
    FILE *maps = fdopen(fd, "r");
    unsigned count = 0;
    char line[512];

    assert_non_null(maps);
    while (fgets(line, sizeof(line), maps)) {
        char *dash;
        uintptr_t from = strtoul(line, &dash, 16);

        count += from < (uintptr_t)start + bytes && strtoul(dash + 1, NULL, 16) > (uintptr_t)start;
    }
    fclose(maps);
    return count;
}

static void scattered_pages_split_no_mapping(void)
{
    const size_t bytes = 8 * CHUNK_BYTES;
    char *start = whole_chunks(8);

    if (!engine_is("mprotect"))
        skip_scenario("this is about the mprotect engine");
    require_more_than_mprotect();
    fill_text(start, bytes, 1);
    make_cold(start, bytes);
    for (size_t at = 0; at < bytes; at += 4 * page_bytes()) {
        volatile char *page = start + at;

        /* Under sigsegv, a page that is kept read-only does cost mappings. */
        if (has_userfaultfd())
            (void)page[0];
        else
            page[0] = page[0];
        page[2 * page_bytes()] = page[2 * page_bytes()];
    }
    assert_int_equal(resident_pages(start, bytes), bytes / page_bytes() / 2);
    /* Under sigsegv each chunk is a mapping of its own. */
    assert_in_range(mappings_in(start, bytes), 1, has_userfaultfd() ? 1 : bytes / CHUNK_BYTES);
    assert_true(is_text(start, bytes, 1));
}

/* A chunk whose first page is compressed, and whose others have never been used. */
static char *beside_a_cold_page(void)
{
    char *start = whole_chunks(1);

    fill_text(start, page_bytes(), 1);
    make_cold(start, page_bytes());
    return start + page_bytes();
}

static void assert_kernel_can_use(char *page)
{
    int ends[2];

    assert_int_equal(pipe(ends), 0);
    assert_int_equal(unwrapped(SYS_write, ends[1], (long)page, 8), 8);
    assert_int_equal(unwrapped(SYS_read, ends[0], (long)(page + page_bytes()), 8), 8);
    assert_int_equal(page[page_bytes()], 0);
}

static void unused_pages_need_no_wrapper(void)
{
    char *unused = beside_a_cold_page();
    pid_t child;

    assert_kernel_can_use(unused);
    child = fork();
    if (child == 0) {
        assert_kernel_can_use(unused + 8 * page_bytes());
        _exit(!is_text(unused - page_bytes(), page_bytes(), 1));
    }
    assert_int_equal(outcome_of(child), 0);
}

static void discarded_pages_are_gone_and_usable(void)
{
    char *page = beside_a_cold_page();
    int zeros = open("/dev/zero", O_RDONLY | O_CLOEXEC);

    memset(page, 1, 4 * page_bytes());
    try_to_evict(page, page_bytes());
    assert_int_equal(madvise(page, 4 * page_bytes(), MADV_DONTNEED), 0);
    assert_int_equal(resident_pages(page, 4 * page_bytes()), 0);
    assert_int_equal(read(zeros, page + 2 * page_bytes(), 8), 8);
    assert_int_equal(page[0] | page[page_bytes()] | page[3 * page_bytes()], 0);
}

static void the_program_cannot_remove_our_guards(void)
{
    char *text = beside_a_cold_page() - page_bytes();

    if (!has_guards())
        skip_scenario("there are no guard regions here");
    assert_int_equal(madvise(text, page_bytes(), GUARD_REMOVE), 0);
    assert_true(is_text(text, page_bytes(), 1));
}

static void unused_pages_are_not_counted(void)
{
    char *unused = beside_a_cold_page();
    uint64_t before = counter("demotions");

    /* These two count, although the second holds nothing but zeros. */
    fill_text(unused, page_bytes(), 2);
    *(volatile char *)(unused + page_bytes()) = 0;
    make_cold(unused, CHUNK_BYTES - page_bytes());
    assert_int_equal(counter("demotions") - before, 2);
}

static void unwrapped_discards_of_an_open_page(void)
{
    volatile char *page = beside_a_cold_page();

    for (int round = 0; round < 4; round++) {
        *page = 1;
        assert_int_equal(unwrapped(SYS_madvise, (long)page, (long)page_bytes(), MADV_DONTNEED), 0);
        assert_int_equal(*page, 0);
    }
}

static void unwrapped_close_of_every_descriptor(void)
{
    char *first = cold_text(DATA_BYTES, 1), *second = cold_text(DATA_BYTES, 2);
    int null;

    if (!engine_is("mprotect"))
        skip_scenario("this is about the mprotect engine");
    for (int fd = 3; fd < 1024; fd++)
        unwrapped(SYS_close, fd, 0, 0);
    assert_true(is_text(first, DATA_BYTES, 1));
    /* The same numbers are now the program's files. */
    null = open("/dev/null", O_RDONLY);
    for (int fd = null + 1; fd < 1024; fd++)
        unwrapped(SYS_dup3, null, fd, 0);
    assert_true(is_text(second, DATA_BYTES, 2));
    memset(second, 0, DATA_BYTES);
}

/* Debuggers use this file, which obeys no protection. */
static void a_debugger_gets_an_error(void)
{
    char *text = cold_text(DATA_BYTES, 1);
    int fd = open("/proc/self/mem", O_RDWR | O_CLOEXEC);
    char byte = 1;

    require_more_than_mprotect();
    assert_true(fd >= 0);
    assert_true(pread(fd, &byte, 1, (off_t)text) == -1 && errno == EIO);
    assert_true(pwrite(fd, &byte, 1, (off_t)text) == -1 && errno == EIO);
    assert_true(is_text(text, DATA_BYTES, 1));
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(scattered_pages_split_no_mapping),
        SCENARIO(unused_pages_need_no_wrapper),
        SCENARIO(discarded_pages_are_gone_and_usable),
        SCENARIO(the_program_cannot_remove_our_guards),
        SCENARIO(unused_pages_are_not_counted),
        SCENARIO(unwrapped_discards_of_an_open_page),
        SCENARIO(unwrapped_close_of_every_descriptor),
        SCENARIO(a_debugger_gets_an_error),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
