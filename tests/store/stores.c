/* Every codec over every pool: first without a dictionary, then with one. */
#include <errno.h>
#include <string.h>
#include <sys/resource.h>

#include "pages.h"
#include "store/codec.h"
#include "store/patch.h"
#include "store/pool.h"

#define TOPIC 1
#define PAGES 600

static struct store_spec spec;
static struct store *store;
static uint64_t handles[PAGES];
static char page[MAX_PAGE_BYTES];

/* The pool under test, but for noting where the last object went. */
static const struct pool_type *real_type;
static struct pool_type watched_type;
static struct pool *last_pool;
static unsigned char *last_object;
static size_t last_object_bytes;

static int64_t watched_place(struct pool *pool, size_t bytes)
{
    int64_t offset = real_type->place(pool, bytes);

    if (offset >= 0) {
        last_pool = pool;
        last_object = arena_address(&pool->arena, (uint64_t)offset);
        last_object_bytes = bytes;
    }
    return offset;
}

static int set_up(void **state)
{
    (void)state;
    spec.level = spec.codec->info.default_level;
    spec.limit_bytes = 0;
    store = store_create(&spec);
    return store ? 0 : -1;
}

static int tear_down(void **state)
{
    (void)state;
    store_destroy(store);
    return 0;
}

static void recreate(void)
{
    store_destroy(store);
    store = store_create(&spec);
    assert_non_null(store);
}

static void a_small_change_is_kept_without_an_encode(void **state)
{
    static uint64_t was[MAX_PAGE_BYTES / sizeof(uint64_t)], now[ARRAY_SIZE(was)];
    const size_t words = sys_page_bytes() / sizeof(uint64_t);
    uint64_t first, handle, next;

    (void)state;
    memset(now, 7, sys_page_bytes() / 2);
    assert_int_equal(store_put(store, now, &first), 0);
    handle = first;
    /* Each change adds to the patch, until there are too many. Then they are all undone. */
    for (unsigned step = 0; step < 2 * PATCH_MOST_WORDS; step++) {
        assert_int_equal(store_get(store, handle, was), 0);
        assert_memory_equal(was, now, sys_page_bytes());
        if (step == PATCH_MOST_WORDS) {
            now[0] ^= 1;
            assert_int_equal(store_patch(store, handle, was, now, &next), -E2BIG);
            now[0] ^= 1;
            memcpy(was, now, sys_page_bytes());
        }
        now[words - 1 - step % PATCH_MOST_WORDS * 13UL] ^= UINT64_C(1)
                                                           << step % PATCH_MOST_WORDS * 2;
        assert_int_equal(store_patch(store, handle, was, now, &next), 0);
        if (handle != first)
            store_drop(store, handle);
        assert_int_equal(store_copy(store, next, store, &handle), 0);
        store_drop(store, next);
    }
    assert_int_equal(store_get(store, handle, was), 0);
    assert_memory_equal(was, now, sys_page_bytes());
    assert_int_equal(store_object_bytes(store, handle), store_object_bytes(store, first));
    assert_int_equal(stats_of(store).encodes, 1);
    assert_int_equal(stats_of(store).objects, 2);
}

static void returns_pages_and_accounts_for_them(void **state)
{
    uint64_t object_bytes = 0;

    (void)state;
    for (size_t i = 0; i < PAGES; i++) {
        put_records(store, TOPIC, i, &handles[i]);
        object_bytes += store_object_bytes(store, handles[i]);
    }
    assert_int_equal(stats_of(store).objects, PAGES);
    assert_int_equal(stats_of(store).encodes, PAGES);
    assert_int_equal(stats_of(store).object_bytes, object_bytes);
    assert_int_equal(stats_of(store).pool_bytes, arena_frame_bytes(&last_pool->arena));
    assert_true(stats_of(store).pool_bytes < PAGES * sys_page_bytes());
    assert_true(stats_of(store).ratio > 1);
    assert_true(stats_of(store).ratio <
                1.2 * PAGES * (double)sys_page_bytes() / (double)object_bytes);

    for (size_t i = 0; i < PAGES; i++) {
        assert_records(store, TOPIC, i, handles[i]);
        store_drop(store, handles[i]);
    }
    store_trim(store);
    assert_int_equal(stats_of(store).objects + stats_of(store).object_bytes, 0);
    assert_int_equal(arena_frame_bytes(&last_pool->arena), 0);
}

static void works_at_every_level(void **state)
{
    (void)state;
    for (spec.level = spec.codec->info.min_level; spec.level <= spec.codec->info.max_level;
         spec.level++) {
        recreate();
        fill_random(page, sys_page_bytes(), 1);
        assert_int_equal(store_put(store, page, &handles[0]), -E2BIG);
        assert_int_equal(stats_of(store).pool_bytes, 0);
        for (size_t i = 0; i < 3; i++) {
            put_records(store, TOPIC, i, &handles[i]);
            assert_records(store, TOPIC, i, handles[i]);
        }
    }
}

static void refuses_a_page_that_saves_too_little(void **state)
{
    (void)state;
    memset(page, 0, sys_page_bytes());
    fill_random(page, pool_max_object_bytes(real_type), 1);
    assert_int_equal(store_put(store, page, &handles[0]), -E2BIG);
    assert_int_equal(stats_of(store).objects, 0);
}

static void stops_at_its_limit(void **state)
{
    size_t count = 0;
    int result;

    (void)state;
    spec.limit_bytes = 16 * sys_page_bytes();
    recreate();
    do
        fill_records(page, TOPIC, count);
    while ((result = store_put(store, page, &handles[count])) == 0 && ++count < PAGES);
    assert_int_equal(result, -ENOSPC);
    assert_in_range(arena_frame_bytes(&last_pool->arena), 1, spec.limit_bytes);
    assert_int_equal(stats_of(store).objects, count);
    for (size_t i = 0; i < count; i++)
        assert_records(store, TOPIC, i, handles[i]);
}

static void tells_a_changed_page(void **state)
{
    (void)state;
    put_records(store, TOPIC, 0, &handles[0]);
    fill_records(page, TOPIC, 0);
    assert_true(store_matches(store, handles[0], page));
    page[sys_page_bytes() - 1] ^= 1;
    assert_false(store_matches(store, handles[0], page));
}

/* Some bits, such as padding, mean nothing. Flipping one of those must give the right page. */
static void never_returns_a_damaged_page(void **state)
{
    char expected[MAX_PAGE_BYTES], original[MAX_PAGE_BYTES];
    size_t refusals = 0;

    (void)state;
    put_records(store, TOPIC, 0, &handles[0]);
    fill_records(expected, TOPIC, 0);
    memcpy(original, last_object, last_object_bytes);
    for (size_t round = 0; round < 2 * last_object_bytes; round++) {
        size_t at = round / 2;
        int result;

        if (round % 2)
            fill_random(last_object + at, last_object_bytes - at, round);
        else
            last_object[at] ^= 1U << at % 8;
        result = store_get(store, handles[0], page);
        assert_true(result == -EBADMSG || (!result && !memcmp(page, expected, sys_page_bytes())));
        refusals += result != 0;
        memcpy(last_object, original, last_object_bytes);
    }
    assert_true(refusals > last_object_bytes);
    assert_records(store, TOPIC, 0, handles[0]);
}

static void copy_to(const struct codec *codec, int level, uint64_t expected_encodes)
{
    struct store *other =
        store_create(&(struct store_spec){.codec = codec, .level = level, .pool = &pool_zsmalloc});
    uint64_t copy;

    assert_int_equal(store_copy(store, handles[0], other, &copy), 0);
    assert_int_equal(stats_of(other).encodes, expected_encodes);
    assert_records(other, TOPIC, 0, copy);
    assert_records(store, TOPIC, 0, handles[0]);
    store_destroy(other);
}

static void recompresses_a_copy_only_if_it_must(void **state)
{
    const struct codec *codec;

    (void)state;
    put_records(store, TOPIC, 0, &handles[0]);
    copy_to(spec.codec, spec.level + 1, 1);
    for (unsigned i = 0; (codec = codec_at(i)); i++)
        copy_to(codec, codec->info.default_level, codec != spec.codec);
}

static void compaction_keeps_contents(void **state)
{
    uint64_t before_bytes;

    (void)state;
    for (size_t i = 0; i < PAGES; i++)
        put_records(store, TOPIC, i % 3, &handles[i]);
    for (size_t i = 0; i < PAGES; i++)
        if (i % 4)
            store_drop(store, handles[i]);
    store_trim(store);
    before_bytes = arena_frame_bytes(&last_pool->arena);
    assert_int_equal(store_compact_begin(store), real_type == &pool_zsmalloc);
    for (size_t i = 0; i < PAGES; i += 4)
        store_relocate(store, &handles[i]);
    store_compact_end(store);
    assert_int_equal(arena_frame_bytes(&last_pool->arena) < before_bytes,
                     real_type == &pool_zsmalloc);
    for (size_t i = 0; i < PAGES; i += 4)
        assert_records(store, TOPIC, i % 3, handles[i]);
}

static void reads_when_no_memory_is_left(void **state)
{
    struct rlimit saved;
    int put_result = 0, get_result;

    (void)state;
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
    skip(); /* sanitizers die without address space */
#endif
    put_records(store, TOPIC, 0, &handles[0]);
    fill_records(page, TOPIC, 0);
    assert_int_equal(getrlimit(RLIMIT_AS, &saved), 0);
    assert_int_equal(setrlimit(RLIMIT_AS, &(struct rlimit){0, saved.rlim_max}), 0);
    for (size_t i = 0; i < MIB && put_result == 0; i++)
        put_result = store_copy(store, handles[0], store, &handles[1]);
    get_result = store_get(store, handles[0], page);
    assert_int_equal(setrlimit(RLIMIT_AS, &saved), 0);
    assert_int_equal(put_result, -ENOMEM);
    assert_int_equal(get_result, 0);
    put_records(store, TOPIC, 1, &handles[1]);
    assert_records(store, TOPIC, 1, handles[1]);
}

static void knows_a_filled_page(void **state)
{
    const uint64_t pattern = UINT64_C(0x0123456789abcdef);
    uint64_t word = 0;

    (void)state;
    for (size_t at = 0; at < sys_page_bytes(); at += sizeof(pattern))
        memcpy(page + at, &pattern, sizeof(pattern));
    assert_true(store_page_is_filled(page, &word));
    assert_int_equal(word, pattern);
    for (size_t at = 0; at < sys_page_bytes(); at++) {
        page[at] ^= 1;
        assert_false(store_page_is_filled(page, &word));
        page[at] ^= 1;
    }
}

#define STORE_TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

static int run_on_every_store(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(returns_pages_and_accounts_for_them),
        STORE_TEST(a_small_change_is_kept_without_an_encode),
        STORE_TEST(works_at_every_level),
        STORE_TEST(refuses_a_page_that_saves_too_little),
        STORE_TEST(stops_at_its_limit),
        STORE_TEST(tells_a_changed_page),
        STORE_TEST(never_returns_a_damaged_page),
        STORE_TEST(recompresses_a_copy_only_if_it_must),
        STORE_TEST(compaction_keeps_contents),
        STORE_TEST(reads_when_no_memory_is_left),
    };
    int failures = 0;

    spec.pool = &watched_type;
    for (unsigned codec = 0; (spec.codec = codec_at(codec)); codec++) {
        for (unsigned pool = 0; (real_type = pool_type_at(pool)); pool++) {
            watched_type = *real_type;
            watched_type.place = watched_place;
            print_message("%s/%s\n", spec.codec->info.name, real_type->name);
            failures += cmocka_run_group_tests(tests, NULL, NULL);
        }
    }
    return failures;
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(knows_a_filled_page)};
    int failures = cmocka_run_group_tests(tests, NULL, NULL) + run_on_every_store();
    struct store_dictionary *dictionary = train_on(TOPIC);

    assert_non_null(dictionary);
    store_adopt(dictionary);
    return failures + run_on_every_store() != 0;
}
