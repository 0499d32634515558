/* A store in a file: its setting, its use of the disk, and a disk that fails. */
#include <errno.h>
#include <pthread.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "disk.h"
#include "file_store.h"
#include "pages.h"
#include "settings/settings.h"
#include "store/codec.h"
#include "store/pool.h"

/* What the two write buffers hold at most. */
#define BUFFERED_BYTES (2 * MIB)

static void any_page_goes_to_disk_in_large_writes(void **state)
{
    struct store_stats stats;
    struct stat status;

    (void)state;
    writes = 0;
    put_all();
    stats = stats_of(store);
    assert_true(stats.takes_any_page && stats.memory_share < 0.01);
    assert_in_range(stats.pool_bytes, 0, BUFFERED_BYTES);
    assert_in_range(stats.file_bytes, stats.object_bytes - BUFFERED_BYTES,
                    stats.object_bytes + MIB);
    assert_in_range(disk_allocated_bytes(), stats.file_bytes, stats.file_bytes + 64 * KIB);
    assert_int_equal(stats.written_bytes, stats.file_bytes);
    assert_in_range(writes, 1, stats.written_bytes / MIB + 1);
    assert_true(all_are_intact());
    assert_int_equal(disk_cached_pages(), 0);

    assert_int_equal(fstat(disk_file(), &status), 0);
    assert_int_equal(status.st_nlink, 0);
    assert_int_equal(status.st_mode & 0777, 0);

    for (unsigned index = 0; index < PAGES; index++)
        drop(index);
    store_trim(store);
    assert_int_equal(stats_of(store).file_bytes + stats_of(store).pool_bytes, 0);
    assert_in_range(disk_allocated_bytes(), 0, 16 * KIB);
}

static void neighbours_take_one_read(void **state)
{
    static char pages[STORE_BATCH_PAGES * MAX_PAGE_BYTES];
    uint64_t scattered[STORE_BATCH_PAGES];
    char expected[MAX_PAGE_BYTES];

    (void)state;
    put_all();
    reads = 0;
    assert_int_equal(store_get_many(store, handles, STORE_BATCH_PAGES, pages), 0);
    assert_int_equal(reads, 1);

    for (unsigned i = 0; i < STORE_BATCH_PAGES; i++)
        scattered[i] = handles[PAGES - 1 - i * i * i];
    assert_int_equal(store_get_many(store, scattered, STORE_BATCH_PAGES, pages), 0);
    for (unsigned i = 0; i < STORE_BATCH_PAGES; i++) {
        fill(expected, seeds[PAGES - 1 - i * i * i]);
        assert_memory_equal(pages + i * sys_page_bytes(), expected, sys_page_bytes());
    }
}

static void objects_move_between_pool_and_file(void **state)
{
    struct store *pool = create_store(&codec_lz4, &pool_zsmalloc);
    uint64_t in_pool, in_file, encodes;

    (void)state;
    put_all();
    put_records(pool, 1, 7, &in_pool);
    encodes = stats_of(store).encodes;
    assert_int_equal(store_copy(pool, in_pool, store, &in_file), 0);
    assert_int_equal(stats_of(store).encodes, encodes);
    assert_records(store, 1, 7, in_file);
    assert_int_equal(store_copy(store, handles[seeds[0] % 2], pool, &in_pool), 0);
    assert_records(pool, 1, seeds[seeds[0] % 2], in_pool);
    assert_int_equal(store_copy(store, handles[!(seeds[0] % 2)], pool, &in_pool), -E2BIG);
    store_destroy(pool);
}

static void a_held_object_outlives_its_drop(void **state)
{
    char expected[MAX_PAGE_BYTES], found[MAX_PAGE_BYTES];
    uint64_t held;

    (void)state;
    put_all();
    held = handles[0];
    fill(expected, seeds[0]);
    store_retain(store, held);
    put_all();
    reclaim_all();
    assert_int_equal(store_get(store, held, found), 0);
    assert_memory_equal(found, expected, sys_page_bytes());
    store_release(store, held);
}

static void space_stays_near_the_live_data(void **state)
{
    uint64_t random = 1;

    (void)state;
    put_all();
    for (unsigned round = 0; round < 3 * PAGES; round++) {
        assert_int_equal(put(next_random(&random) % PAGES), 0);
        if (round % 256 == 0)
            assert_compact();
    }
    for (unsigned index = 0; index < PAGES; index++)
        if (next_random(&random) % 2)
            drop(index);
    reclaim_all();
    assert_compact();
    assert_true(all_are_intact());
}

static void rewriting_uses_up_the_pace(void **state)
{
    char page[MAX_PAGE_BYTES];
    uint64_t began_ns = sys_now_ns();
    struct store_stats stats;
    double room_mib, earned_mib;

    (void)state;
    fill_random(page, sys_page_bytes(), 1);
    for (unsigned round = 0; round < 8 * PAGES; round++) {
        uint64_t *handle = &handles[round % 1024];

        if (round >= 1024)
            store_drop(store, *handle);
        assert_int_equal(store_put(store, page, handle), 0);
        store_flush(store);
    }
    stats = stats_of(store);
    room_mib = (double)(stats.room_pages * sys_page_bytes()) / MIB;
    earned_mib = 4 * ((double)(sys_now_ns() - began_ns) / NS_PER_S + 1);
    assert_true(stats.written_bytes > 120 * MIB);
    assert_true(room_mib > 256 - 128 && room_mib < 256 - 120 + 4 + earned_mib);
}

static void *churn(void *argument)
{
    const unsigned first = *(unsigned *)argument;
    uint64_t random = first + 1;

    for (unsigned round = 0; round < PAGES / 2; round++) {
        unsigned index = first + 4 * (unsigned)(next_random(&random) % (PAGES / 4));

        if (!is_intact(index) || put(index) < 0)
            return argument;
        if (round % 512 == 0)
            store_trim(store);
    }
    return NULL;
}

static void threads_read_while_space_is_reclaimed(void **state)
{
    unsigned firsts[] = {0, 1, 2, 3};
    pthread_t threads[ARRAY_SIZE(firsts)];
    void *failed;

    (void)state;
    put_all();
    for (size_t i = 0; i < ARRAY_SIZE(threads); i++)
        assert_int_equal(pthread_create(&threads[i], NULL, churn, &firsts[i]), 0);
    for (size_t i = 0; i < ARRAY_SIZE(threads); i++) {
        pthread_join(threads[i], &failed);
        assert_null(failed);
    }
    assert_true(all_are_intact());
}

static void the_size_is_kept_to(void **state)
{
    const uint64_t limit_bytes = *(uint64_t *)*state;
    unsigned count = put_until_full();

    assert_in_range(disk_allocated_bytes(), limit_bytes * 3 / 4, limit_bytes);
    assert_in_range(stats_of(store).room_pages, 0, 4);
    for (unsigned index = 0; index < count; index++)
        if (index % 4 < 2)
            drop(index);
    reclaim_all();
    assert_int_equal(put(count), 0);
    assert_true(all_are_intact());
}

static void failed_writes_lose_nothing(void **state)
{
    static const int errors[] = {ENOSPC, EDQUOT, EIO};

    for (size_t i = 0; i < ARRAY_SIZE(errors); i++) {
        assert_int_equal(close_store(state) || open_store(state), 0);
        capture_errors();
        fail_calls(SYS_pwrite64, -errors[i]);
        put_until_full();
        assert_one_warning(strerror(errors[i]));
        assert_int_equal(stats_of(store).file_bytes + disk_allocated_bytes(), 0);
        assert_true(all_are_intact());
    }
    fail_calls(-1, 0);
    while (!stats_of(store).file_bytes) {
        usleep(10000);
        store_trim(store);
    }
    assert_true(all_are_intact());
    put_all();
    assert_true(all_are_intact());
}

static void a_file_size_limit_raises_no_signal(void **state)
{
    struct rlimit saved;

    (void)state;
    getrlimit(RLIMIT_FSIZE, &saved);
    capture_errors();
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){3 * MIB + 100, saved.rlim_max});
    put_until_full();
    setrlimit(RLIMIT_FSIZE, &saved);
    assert_one_warning(strerror(EFBIG));
    assert_in_range(stats_of(store).file_bytes, 2 * MIB, 3 * MIB);
    assert_true(all_are_intact());
}

static void a_file_in_our_place_is_left_alone(void **state)
{
    int number = disk_file();
    int other = memfd_create("other", 0);
    struct stat status;

    capture_errors();
    dup2(other, number);
    put_until_full();
    assert_one_warning(strerror(EBADF));
    assert_int_equal(close_store(state) || open_store(state), 0);
    assert_int_equal(fstat(number, &status), 0);
    assert_int_equal(status.st_size, 0);
    close(number);
    close(other);
}

static void bad_reads_are_errors(void **state)
{
    char page[MAX_PAGE_BYTES];

    (void)state;
    put_all();
    fail_calls(SYS_pread64, -EIO);
    assert_int_equal(store_get(store, handles[0], page), -EIO);
    fail_calls(SYS_pread64, 0);
    assert_int_equal(store_get(store, handles[0], page), -EIO);
    fail_calls(-1, 0);
    disk_damage();
    assert_int_equal(store_get(store, handles[0], page), -EBADMSG);
    assert_int_equal(store_get(store, handles[1], page), -EBADMSG);
}

static void the_setting_is_read_and_checked(void **state)
{
    static const struct topology topology = {.nodes = 1, .cpu_nodes = 1};
    static const char *const refusals[][2] = {
        {"ram,zstd/file", "full path"},
        {"ram,zstd/file@cache", "full path"},
        {"ram,zstd/file@0", "full path"},
        {"ram,zstd/file@/no/such/place", "does not exist"},
        {"ram,zstd/file@/proc/self/stat", "not a directory"},
        {"ram,zstd/file@/dev/shm", "tmpfs"},
        {"ram,zstd/file@/var:lots", "number"},
    };
    char error[SETTINGS_ERROR_BYTES];
    struct settings settings;
    struct store_spec spec = spec_in(disk_directory(), 0);

    (void)state;
    settings_default(&settings);
    assert_int_equal(
        settings_set(&settings, "tiers", "RAM, LZ4, Zstd-9/File @ /Var/A b@c : 2 GiB", NULL, error),
        0);
    assert_string_equal(settings.tiers[1].name, "lz4/zsmalloc");
    assert_string_equal(settings.tiers[2].name, "zstd-9/file@/Var/A b@c:2G");
    assert_string_equal(settings.tiers[2].store.directory, "/Var/A b@c");
    assert_int_equal(settings_set(&settings, "tiers", "ram,lz4/file@/a,lz4", NULL, error), -EINVAL);
    assert_non_null(strstr(error, "come last"));
    for (size_t i = 0; i < ARRAY_SIZE(refusals); i++) {
        assert_int_equal(settings_set(&settings, "tiers", refusals[i][0], &topology, error),
                         -EINVAL);
        if (!strstr(error, refusals[i][1]))
            fail_msg("%s", error);
    }
    fail_calls(SYS_openat, -EACCES);
    assert_string_equal(store_check(&spec), "the directory is not writable");
    fail_calls(SYS_fallocate, -EOPNOTSUPP);
    assert_non_null(strstr(store_check(&spec), "cannot free"));
}

int main(void)
{
    static uint64_t limit_bytes = 4 * MIB;
    const struct CMUnitTest tests[] = {
        STORE_TEST(any_page_goes_to_disk_in_large_writes),
        STORE_TEST(neighbours_take_one_read),
        STORE_TEST(objects_move_between_pool_and_file),
        STORE_TEST(a_held_object_outlives_its_drop),
        STORE_TEST(space_stays_near_the_live_data),
        STORE_TEST(rewriting_uses_up_the_pace),
        STORE_TEST(threads_read_while_space_is_reclaimed),
        cmocka_unit_test_prestate_setup_teardown(the_size_is_kept_to, open_store, close_store,
                                                 &limit_bytes),
        STORE_TEST(failed_writes_lose_nothing),
        STORE_TEST(a_file_size_limit_raises_no_signal),
        STORE_TEST(a_file_in_our_place_is_left_alone),
        STORE_TEST(bad_reads_are_errors),
        STORE_TEST(the_setting_is_read_and_checked),
    };

    disk_directory();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
