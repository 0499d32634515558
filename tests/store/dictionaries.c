#include <stdlib.h>

#include "pages.h"
#include "store/dictionary.h"
#include "store/pool.h"

static uint64_t topic;

static void adopt_new_topic(void)
{
    struct store_dictionary *dictionary = train_on(++topic);

    assert_non_null(dictionary);
    store_adopt(dictionary);
}

static uint64_t bytes_for_pages(struct store *store, uint64_t pages_topic)
{
    uint64_t before_bytes = stats_of(store).object_bytes, handle;

    for (uint64_t seed = 0; seed < 20; seed++)
        put_records(store, pages_topic, seed, &handle);
    return stats_of(store).object_bytes - before_bytes;
}

static void helps_each_codec_that_takes_one(void **state)
{
    const struct codec *codec;

    (void)state;
    for (unsigned i = 0; (codec = codec_at(i)); i++) {
        for (int harder = 0; harder <= 5; harder += 5) {
            struct store *store = store_create(&(struct store_spec){
                .codec = codec, .level = codec->info.default_level + harder, .pool = &pool_zbud});
            uint64_t before_bytes = bytes_for_pages(store, topic + 1), handle;

            put_records(store, topic, 0, &handle);
            assert_false(store_is_outdated(store, handle));
            adopt_new_topic();
            assert_int_equal(bytes_for_pages(store, topic) < before_bytes, codec != &codec_deflate);
            assert_int_equal(store_is_outdated(store, handle), codec != &codec_deflate);
            assert_records(store, topic - 1, 0, handle);
            store_destroy(store);
        }
    }
}

static void is_not_made_without_a_gain(void **state)
{
    size_t count = 64;
    char *pages = malloc(count * sys_page_bytes());

    (void)state;
    adopt_new_topic();
    assert_null(train_on(topic));
    fill_random(pages, count * sys_page_bytes(), 1);
    assert_null(store_train(pages, count));
    assert_null(store_train(pages, 1));
    assert_null(store_train(pages, 0));
    free(pages);
}

/* Ids run out exactly when every dictionary is still needed, which shows when each is freed. */
static void lives_as_long_as_an_object_needs_it(void **state)
{
    struct store *store = create_store(&codec_zstd, &pool_zsmalloc);
    struct store *other = create_store(&codec_zstd, &pool_zbud);
    uint64_t handles[DICTIONARY_IDS - 1], copy, first_topic = topic + 1;

    (void)state;
    for (size_t i = 0; i < ARRAY_SIZE(handles); i++) {
        adopt_new_topic();
        put_records(store, topic, i, &handles[i]);
    }
    for (size_t i = 0; i < ARRAY_SIZE(handles); i++)
        assert_records(store, first_topic + i, i, handles[i]);

    assert_int_equal(store_copy(store, handles[0], other, &copy), 0);
    store_drop(store, handles[0]);
    assert_null(train_on(topic + 1));
    assert_records(other, first_topic, 0, copy);
    store_drop(other, copy);
    adopt_new_topic();

    assert_null(train_on(topic + 1));
    store_destroy(store);
    adopt_new_topic();
    store_destroy(other);
}

static unsigned allocations_left;

void *real_alloc(size_t bytes) __asm__("__real_mem_alloc");
void *real_map(size_t bytes) __asm__("__real_mem_map");
void *failing_alloc(size_t bytes) __asm__("__wrap_mem_alloc");
void *failing_map(size_t bytes) __asm__("__wrap_mem_map");

static bool allocation_fails(void)
{
    return allocations_left && --allocations_left == 0;
}

void *failing_alloc(size_t bytes)
{
    return allocation_fails() ? NULL : real_alloc(bytes);
}

void *failing_map(size_t bytes)
{
    return allocation_fails() ? NULL : real_map(bytes);
}

/* Fails the first allocation, then the second, and so on until a training makes no more. */
static void is_not_made_without_memory(void **state)
{
    struct store_dictionary *dictionary = NULL;
    unsigned failing = 0;

    (void)state;
    topic++;
    while (!dictionary) {
        allocations_left = ++failing;
        dictionary = train_on(topic);
        assert_int_equal(dictionary != NULL, allocations_left != 0);
    }
    allocations_left = 0;
    assert_true(failing > 1);
    store_adopt(dictionary);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(helps_each_codec_that_takes_one),
        cmocka_unit_test(is_not_made_without_a_gain),
        cmocka_unit_test(is_not_made_without_memory),
        cmocka_unit_test(lives_as_long_as_an_object_needs_it),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
