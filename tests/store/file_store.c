#include "file_store.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "disk.h"
#include "store/codec.h"

struct store *store;
uint64_t handles[PAGES], seeds[PAGES];

static _Atomic long failing_call, failure;
atomic_uint reads, writes;

long real_call(long number, long a, long b, long c, long d, long e,
               long f) __asm__("__real_sys_call");
long wrapped_call(long number, long a, long b, long c, long d, long e,
                  long f) __asm__("__wrap_sys_call");

/* A write that fails gets its first block through, as on a disk that is nearly full. */
long wrapped_call(long number, long a, long b, long c, long d, long e, long f)
{
    reads += number == SYS_pread64;
    writes += number == SYS_pwrite64;
    if (number != failing_call)
        return real_call(number, a, b, c, d, e, f);
    if (number == SYS_pwrite64 && d % (long)MIB == 0)
        return real_call(number, a, b, 4096, d, e, f);
    return failure;
}

void fail_calls(long number, long result)
{
    failure = result;
    failing_call = number;
}

struct store_spec spec_in(const char *directory, uint64_t limit_bytes)
{
    struct store_spec spec = {.codec = &codec_lz4, .level = 1, .limit_bytes = limit_bytes};

    snprintf(spec.directory, sizeof(spec.directory), "%s", directory);
    return spec;
}

int open_store(void **state)
{
    struct store_spec spec = spec_in(disk_directory(), *state ? *(uint64_t *)*state : 0);

    memset(seeds, 0, sizeof(seeds));
    store = store_create(&spec);
    return !store;
}

int close_store(void **state)
{
    (void)state;
    fail_calls(-1, 0);
    store_destroy(store);
    return (int)disk_file_count();
}

void fill(void *page, uint64_t seed)
{
    if (seed % 2)
        fill_random(page, sys_page_bytes(), seed);
    else
        fill_records(page, 1, seed);
}

void drop(unsigned index)
{
    if (seeds[index])
        store_drop(store, handles[index]);
    seeds[index] = 0;
}

int put(unsigned index)
{
    static _Atomic uint64_t last_seed;
    char page[MAX_PAGE_BYTES];
    uint64_t seed = ++last_seed;
    int error;

    drop(index);
    fill(page, seed);
    error = store_put(store, page, &handles[index]);
    if (!error)
        seeds[index] = seed;
    store_flush(store);
    return error;
}

void put_all(void)
{
    for (unsigned index = 0; index < PAGES; index++)
        assert_int_equal(put(index), 0);
}

unsigned put_until_full(void)
{
    unsigned count = 0;
    int error = 0;

    while (count < PAGES && !(error = put(count)))
        count++;
    assert_int_equal(error, -ENOSPC);
    assert_true(count > 0);
    return count;
}

bool is_intact(unsigned index)
{
    char expected[MAX_PAGE_BYTES], found[MAX_PAGE_BYTES];

    fill(expected, seeds[index]);
    return !seeds[index] || (store_get(store, handles[index], found) == 0 &&
                             memcmp(expected, found, sys_page_bytes()) == 0 &&
                             store_matches(store, handles[index], expected));
}

bool all_are_intact(void)
{
    for (unsigned index = 0; index < PAGES; index++)
        if (!is_intact(index))
            return false;
    return true;
}

/* One trim stops after a time, so on a busy machine it takes several. */
void reclaim_all(void)
{
    struct store_stats before;

    do {
        before = stats_of(store);
        store_trim(store);
    } while (stats_of(store).file_bytes != before.file_bytes ||
             stats_of(store).written_bytes != before.written_bytes);
}

void assert_compact(void)
{
    assert_in_range(disk_allocated_bytes(), 0, stats_of(store).object_bytes * 3 / 2);
}

static int saved_errors, captured_errors;

void capture_errors(void)
{
    saved_errors = dup(STDERR_FILENO);
    captured_errors = memfd_create("errors", 0);
    dup2(captured_errors, STDERR_FILENO);
}

void assert_one_warning(const char *part)
{
    char said[KIB] = "";

    dup2(saved_errors, STDERR_FILENO);
    assert_true(pread(captured_errors, said, sizeof(said) - 1, 0) > 0);
    close(saved_errors);
    close(captured_errors);
    assert_non_null(strstr(said, part));
    assert_ptr_equal(strchr(said, '\n'), said + strlen(said) - 1);
}
