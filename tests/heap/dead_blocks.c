/* New objects stay off cold pages. Each test has a size class of its own. */
#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include <tier.h>

#include "blocks.h"
#include "support/cpu.h"

#ifdef WITH_JEMALLOC
#include <jemalloc/jemalloc.h>
#endif

#define COUNT 8192

/* Freeing one block in this many stays within the bound on holes. */
#define STRIDE 16

/* The last slab of a set is shared with the blocks that come next. A slab has 7 pages at most. */
#define SLAB_PAGES 7

#define THREADS 3

static struct pages make_blocks_cold(const struct block *blocks, size_t count)
{
    struct pages pages = pages_of(blocks, count);

    pages_make_cold(pages);
    return pages;
}

static void assert_intact(const struct block *blocks, size_t count)
{
    for (size_t index = 0; index < count; index++)
        assert_true(block_is_intact(blocks[index]));
}

static void freeing_and_allocating_leave_cold_pages_cold(void **state)
{
    struct block *old = blocks_make(COUNT, 440), *new;
    struct pages pages = make_blocks_cold(old, COUNT);
    uint64_t faults = counter("faults");

    (void)state;
    if (JEMALLOC_PAGE_BYTES > 4096) {
        print_message("skipped: this heap is too small for slabs of 64 KiB pages\n");
        skip();
    }
    errno = EDOM;
    for (size_t index = 0; index < COUNT; index += STRIDE)
        block_free(&old[index]);
    assert_int_equal(errno, EDOM);
    assert_int_equal(counter("faults"), faults);
    assert_int_equal(pages_resident(pages), 0);
    new = blocks_make(COUNT / STRIDE, 440);
    assert_in_range(pages_resident(pages), 0, SLAB_PAGES);
    assert_intact(old, COUNT);
    assert_intact(new, COUNT / STRIDE);
}

/* As Redis does when it evicts a key. */
static void a_page_still_counts_as_cold_after_the_read_before_a_free(void **state)
{
    struct block *old = blocks_make(COUNT, 600);
    struct pages pages = make_blocks_cold(old, COUNT);

    (void)state;
    for (size_t index = 0; index < COUNT; index += STRIDE) {
        assert_true(block_is_intact(old[index]));
        block_free(&old[index]);
    }
    pages_make_cold(pages);
    blocks_make(COUNT / STRIDE, 600);
    assert_in_range(pages_resident(pages), 0, SLAB_PAGES);
}

/* Any other page would have to come back for the new block, which is a second miss. */
static void at_the_limit_new_blocks_go_where_old_ones_were_just_read(void **state)
{
    const size_t count = (size_t)4 * COUNT, replaced = COUNT / STRIDE;
    struct block *old = blocks_make(count, 1000);
    struct pages pages = make_blocks_cold(old, count);

    (void)state;
    /* One hole on each of the first pages, and more of them than the bound allows. */
    for (size_t index = 0; index < count / 3; index += 4)
        block_free(&old[index]);
    blocks_make(count / 12, 1000);
    pages_make_cold(pages);
    for (size_t index = count / 2; index < count / 2 + 8 * replaced; index += 8) {
        assert_true(block_is_intact(old[index]));
        block_free(&old[index]);
        block_make(1000, index);
    }
    assert_in_range(pages_resident(pages), replaced, replaced * 5 / 4);
}

static void a_block_on_a_hot_page_is_reused_at_once(void **state)
{
    struct block *blocks = blocks_make(COUNT, 90);
    char *start = blocks[COUNT / 2].start;

    (void)state;
    block_free(&blocks[COUNT / 2]);
    assert_ptr_equal(block_make(90, 0).start, start);
}

/* The last block of each slab stays, so it is not jemalloc that gives the pages up. */
static void a_page_without_objects_is_dropped_undecoded(void **state)
{
    const size_t slab_blocks = 32, count = COUNT, doomed = count / STRIDE;
    struct block *blocks = blocks_make(count, 896);
    struct pages pages = pages_of(blocks, doomed), kept;
    uint64_t faults;
    size_t dropped = 0;

    (void)state;
    make_blocks_cold(blocks, count);
    faults = counter("faults");
    for (size_t index = 0; index < doomed; index++)
        if (index % slab_blocks != slab_blocks - 1)
            block_free(&blocks[index]);
    kept = pages_of(blocks, count);
    for (size_t index = 0; index < pages.count; index++)
        dropped += tier_where(pages.starts[index]) == 0;
    assert_true(dropped >= pages.count * 2 / 3);
    assert_int_equal(pages_resident(pages), 0);

    /* New objects fill those pages, and wake none that holds an old one. */
    blocks_make(doomed / 2, 896);
    assert_true(pages_resident(pages) >= dropped / 2);
    assert_in_range(pages_resident(kept), 0, SLAB_PAGES);
    assert_in_range(counter("faults") - faults, 0, SLAB_PAGES);
    assert_intact(blocks, count);
}

static void a_large_block_is_dropped_undecoded(void **state)
{
    const size_t count = 64;
    struct block *blocks = blocks_make(count, 20480);
    uint64_t faults;

    (void)state;
    make_blocks_cold(blocks, count);
    faults = counter("faults");
    for (size_t index = 0; index < count; index += 2) {
        char *middle = blocks[index].start + 10000;

        block_free(&blocks[index]);
        assert_int_equal(tier_where(middle), 0);
        assert_int_equal(resident_pages(middle, 1), 0);
    }
    assert_int_equal(counter("faults"), faults);
    assert_intact(blocks, count);
}

static void a_hole_on_a_writable_page_is_zeroed(void **state)
{
    static const char zeros[1024];
    struct block *blocks = blocks_make(COUNT, sizeof(zeros));

    (void)state;
    make_blocks_cold(blocks, COUNT);
    for (size_t index = 0; index < COUNT; index += STRIDE) {
        const char *start = blocks[index].start;

        blocks[index].start[0] = '!';
        block_free(&blocks[index]);
        /* A hole is still allocated, in jemalloc's eyes. */
        assert_memory_equal(start, zeros, sizeof(zeros));
    }
    assert_intact(blocks, COUNT);
}

struct churn {
    _Atomic(struct block *) slots[COUNT];
    atomic_bool stop;
    atomic_uint_fast64_t seeds, replaced;
};

/* Threads take any block, so most are freed into another thread's arena. */
static void replace_one(struct churn *churn, uint64_t *random)
{
    _Atomic(struct block *) *slot = &churn->slots[next_random(random) % COUNT];
    struct block *block = atomic_exchange(slot, NULL);

    if (!block)
        return;
    if (next_random(random) % 2 && !block_is_intact(*block))
        abort();
    block_free(block);
    *block = block_make(block->bytes, next_random(random));
    *slot = block;
    churn->replaced++;
}

static void *keep_replacing(void *argument)
{
    struct churn *churn = argument;
    uint64_t random = ++churn->seeds << 32;

    while (!churn->stop)
        replace_one(churn, &random);
    return NULL;
}

static size_t replace_in_child(const void *argument)
{
    struct churn *churn = (struct churn *)argument;
    uint64_t random = 0;
    size_t damaged = 0;

    for (size_t step = 0; step < COUNT / 8; step++)
        replace_one(churn, &random);
    for (size_t index = 0; index < COUNT; index++)
        damaged += churn->slots[index] && !block_is_intact(*churn->slots[index]);
    return damaged;
}

static void threads_and_forks_lose_no_byte(void **state)
{
    static struct churn churn;
    struct block *blocks = blocks_make(COUNT, 300);
    struct pages pages = make_blocks_cold(blocks, COUNT);
    uint64_t demotions = counter("demotions");
    pthread_t threads[THREADS];

    (void)state;
    for (size_t index = 0; index < COUNT; index++)
        churn.slots[index] = &blocks[index];
    for (size_t index = 0; index < THREADS; index++)
        assert_int_equal(pthread_create(&threads[index], NULL, keep_replacing, &churn), 0);
    for (int round = 0; round < 4 || counter("demotions") == demotions; round++) {
        for (size_t index = 0; index < pages.count; index += 32)
            assert_true(tier_move(pages.starts[index], 8 * page_bytes(), last_tier()) >= 0);
        assert_int_equal(in_child(replace_in_child, &churn), 0);
    }
    churn.stop = true;
    for (size_t index = 0; index < THREADS; index++)
        pthread_join(threads[index], NULL);
    assert_intact(blocks, COUNT);
}

#ifdef WITH_JEMALLOC
static size_t allocated_bytes(void)
{
    uint64_t epoch = 1;
    size_t bytes = 0, length = sizeof(bytes);

    assert_int_equal(mallctl("thread.tcache.flush", NULL, NULL, NULL, 0), 0);
    assert_int_equal(mallctl("epoch", NULL, NULL, &epoch, sizeof(epoch)), 0);
    assert_int_equal(mallctl("stats.allocated", &bytes, &length, NULL, 0), 0);
    return bytes;
}

static void jemalloc_gets_everything_back_when_the_program_frees_it_all(void **state)
{
    const size_t bytes = 768;
    size_t before_bytes = allocated_bytes();
    struct block *blocks = blocks_make(COUNT, bytes);

    (void)state;
    make_blocks_cold(blocks, COUNT);
    for (size_t step = 1; step <= COUNT; step++) {
        size_t live_bytes = (COUNT - step) * bytes;

        block_free(&blocks[step * 2731 % COUNT]);
        if (step % 256 == 0)
            assert_in_range(allocated_bytes(), before_bytes + live_bytes,
                            before_bytes + live_bytes + live_bytes / 10);
    }
}

/* A hole there would be freed after its arena is gone. */
static void an_arena_of_the_program_gets_no_holes(void **state)
{
    struct block *blocks = scratch(COUNT * sizeof(*blocks));
    size_t length = sizeof(unsigned), before_bytes;
    unsigned arena = 0;

    (void)state;
    assert_int_equal(mallctl("arenas.create", &arena, &length, NULL, 0), 0);
    for (size_t index = 0; index < COUNT; index++) {
        blocks[index] =
            (struct block){mallocx(512, MALLOCX_ARENA(arena) | MALLOCX_TCACHE_NONE), 512, index};
        fill_text(blocks[index].start, 512, index);
    }
    make_blocks_cold(blocks, COUNT);
    before_bytes = allocated_bytes();
    for (size_t index = 0; index < COUNT; index += STRIDE)
        block_free(&blocks[index]);
    assert_int_equal(before_bytes - allocated_bytes(), COUNT / STRIDE * 512);
}
#endif

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(freeing_and_allocating_leave_cold_pages_cold),
        cmocka_unit_test(a_page_still_counts_as_cold_after_the_read_before_a_free),
        cmocka_unit_test(at_the_limit_new_blocks_go_where_old_ones_were_just_read),
        cmocka_unit_test(a_block_on_a_hot_page_is_reused_at_once),
        cmocka_unit_test(a_page_without_objects_is_dropped_undecoded),
        cmocka_unit_test(a_large_block_is_dropped_undecoded),
        cmocka_unit_test(a_hole_on_a_writable_page_is_zeroed),
#ifdef WITH_JEMALLOC
        cmocka_unit_test(jemalloc_gets_everything_back_when_the_program_frees_it_all),
        cmocka_unit_test(an_arena_of_the_program_gets_no_holes),
#endif
        cmocka_unit_test(threads_and_forks_lose_no_byte),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
