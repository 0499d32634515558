/* Threads put, get, copy, relocate and drop, while another retrains, compacts and trims. */
#include <pthread.h>
#include <stdatomic.h>

#include "pages.h"
#include "store/codec.h"
#include "store/pool.h"

#define THREADS 8
#define HELD_PAGES 200
#define MIN_STEPS 3000
#define TOPICS 8

struct held {
    struct store *store;
    uint64_t topic, seed, handle;
};

static struct store *stores[4];
static _Atomic uint64_t topic;

static void step(struct held *held, uint64_t *randomness)
{
    struct store *to = stores[next_random(randomness) % ARRAY_SIZE(stores)];
    uint64_t copy;

    if (!held->store) {
        *held = (struct held){to, topic, next_random(randomness), 0};
        put_records(to, held->topic, held->seed, &held->handle);
        return;
    }
    store_relocate(held->store, &held->handle);
    assert_records(held->store, held->topic, held->seed, held->handle);
    if (next_random(randomness) % 2) {
        store_drop(held->store, held->handle);
        held->store = NULL;
        return;
    }
    assert_int_equal(store_copy(held->store, held->handle, to, &copy), 0);
    store_drop(held->store, held->handle);
    held->store = to;
    held->handle = copy;
}

static void *work(void *seed)
{
    struct held held[HELD_PAGES] = {0};

    for (unsigned steps = 0; steps < MIN_STEPS || topic < TOPICS; steps++)
        step(&held[next_random(seed) % HELD_PAGES], seed);
    for (size_t i = 0; i < HELD_PAGES; i++)
        if (held[i].store)
            store_drop(held[i].store, held[i].handle);
    return NULL;
}

static void nothing_is_lost_or_left(void **state)
{
    pthread_t threads[THREADS];
    uint64_t seeds[THREADS];

    (void)state;
    stores[0] = create_store(&codec_lz4, &pool_zbud);
    stores[1] = create_store(&codec_zstd, &pool_z3fold);
    stores[2] = create_store(&codec_zstd, &pool_zsmalloc);
    stores[3] = create_store(&codec_deflate, &pool_zsmalloc);
    for (size_t i = 0; i < THREADS; i++) {
        seeds[i] = i;
        assert_int_equal(pthread_create(&threads[i], NULL, work, &seeds[i]), 0);
    }
    for (; topic < TOPICS; topic++) {
        struct store_dictionary *dictionary;

        for (size_t i = 0; i < ARRAY_SIZE(stores); i++)
            store_compact_begin(stores[i]);
        dictionary = train_on(topic);
        assert_non_null(dictionary);
        store_adopt(dictionary);
        for (size_t i = 0; i < ARRAY_SIZE(stores); i++)
            store_compact_end(stores[i]);
    }
    for (size_t i = 0; i < THREADS; i++)
        assert_int_equal(pthread_join(threads[i], NULL), 0);
    for (size_t i = 0; i < ARRAY_SIZE(stores); i++) {
        store_trim(stores[i]);
        assert_int_equal(stats_of(stores[i]).objects, 0);
        assert_int_equal(stats_of(stores[i]).pool_bytes, 0);
        store_destroy(stores[i]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(nothing_is_lost_or_left)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
