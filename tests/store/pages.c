#include "pages.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "store/arena.h"

#define PHRASES 400
#define PHRASE_BYTES 32
#define TRAINING_PAGES 128

uint64_t next_random(uint64_t *state)
{
    uint64_t mix = *state += UINT64_C(0x9e3779b97f4a7c15);

    mix = (mix ^ (mix >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    mix = (mix ^ (mix >> 27)) * UINT64_C(0x94d049bb133111eb);
    return mix ^ (mix >> 31);
}

void fill_random(void *buffer, size_t bytes, uint64_t seed)
{
    for (size_t at = 0; at < bytes; at += sizeof(uint64_t)) {
        uint64_t word = next_random(&seed);

        memcpy((char *)buffer + at, &word, min_u64(sizeof(word), bytes - at));
    }
}

void fill_records(void *page, uint64_t topic, uint64_t seed)
{
    size_t records = 1 + next_random(&seed) % (sys_page_bytes() / PHRASE_BYTES / 2);

    memset(page, 0, sys_page_bytes());
    for (size_t i = 0; i < records; i++) {
        char *record = (char *)page + i * 2 * PHRASE_BYTES;

        fill_random(record, PHRASE_BYTES, topic * PHRASES + next_random(&seed) % PHRASES);
        fill_random(record + PHRASE_BYTES, 4, next_random(&seed));
    }
}

void put_records(struct store *store, uint64_t topic, uint64_t seed, uint64_t *handle)
{
    char page[MAX_PAGE_BYTES];

    fill_records(page, topic, seed);
    assert_int_equal(store_put(store, page, handle), 0);
}

void assert_records(struct store *store, uint64_t topic, uint64_t seed, uint64_t handle)
{
    char expected[MAX_PAGE_BYTES], page[MAX_PAGE_BYTES];

    fill_records(expected, topic, seed);
    assert_int_equal(store_get(store, handle, page), 0);
    assert_true(memcmp(page, expected, sys_page_bytes()) == 0);
}

struct store_dictionary *train_on(uint64_t topic)
{
    char *pages = malloc(TRAINING_PAGES * sys_page_bytes());
    struct store_dictionary *dictionary;

    assert_non_null(pages);
    for (size_t i = 0; i < TRAINING_PAGES; i++)
        fill_records(pages + i * sys_page_bytes(), topic, ~i);
    dictionary = store_train(pages, TRAINING_PAGES);
    free(pages);
    return dictionary;
}

struct store *create_store(const struct codec *codec, const struct pool_type *pool)
{
    struct store *store = store_create(&(struct store_spec){
        .codec = codec, .level = codec_info(codec)->default_level, .pool = pool});

    assert_non_null(store);
    return store;
}

struct store_stats stats_of(struct store *store)
{
    struct store_stats stats;

    store_read_stats(store, &stats);
    return stats;
}

size_t arena_frame_bytes(const struct arena *arena)
{
    size_t frames = 0;

    for (unsigned i = 0; i < ARENA_EXTENTS && arena->extents[i].pages; i++) {
        size_t bytes = (size_t)1 << (ARENA_FIRST_EXTENT_BITS + i);
        unsigned char *present = malloc(bytes / sys_page_bytes());

        assert_int_equal(mincore(arena->extents[i].pages, bytes, present), 0);
        for (size_t page = 0; page < bytes / sys_page_bytes(); page++)
            frames += present[page] & 1;
        free(present);
    }
    return frames * sys_page_bytes();
}
