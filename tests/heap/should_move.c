/* A program that follows tier_should_move() needs fewer pages for the same share of its reads. */
#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include <tier.h>

#include "blocks.h"

#define COUNT 100000
#define BYTES 200
#define ZIPF_POWER (1 - 0.99)
#define MISS_SHARE 0.12
#define PATIENCE_S 60

struct page_load {
    char *start;
    double share; /* of all reads */
};

static size_t index_of(size_t rank)
{
    return rank * 2654435761U % COUNT;
}

/* The share of the reads that go to ranks before this one. Ranks start at 1. */
static double share_before(size_t rank)
{
    return (pow((double)rank, ZIPF_POWER) - 1) / (pow(COUNT + 1, ZIPF_POWER) - 1);
}

static size_t draw_skewed(uint64_t *random)
{
    double uniform = (double)(next_random(random) >> 11) / 0x1p53;

    return index_of((size_t)pow(1 + uniform * (pow(COUNT + 1, ZIPF_POWER) - 1), 1 / ZIPF_POWER));
}

static size_t draw_uniform(uint64_t *random)
{
    return next_random(random) % COUNT;
}

/* The answers depend on the size of the heap, which libtier learns in the background. */
static struct block *make_counted_blocks(void)
{
    struct block *blocks = blocks_make(COUNT, BYTES);
    time_t deadline = time(NULL) + PATIENCE_S;

    assert_int_equal(tier_move(blocks[0].start, 1, 0), 0);
    while (counter("managed_bytes") < (size_t)COUNT * BYTES) {
        assert_true(time(NULL) < deadline);
        nanosleep(&(struct timespec){.tv_nsec = 10000000}, NULL);
    }
    return blocks;
}

static size_t use_and_move(struct block *blocks, size_t (*draw)(uint64_t *), size_t uses)
{
    uint64_t random = 1;
    size_t moves = 0;

    while (uses--) {
        struct block *block = &blocks[draw(&random)];

        if (tier_should_move(block->start)) {
            struct block copy = block_make(BYTES, block->seed);

            block_free(block);
            *block = copy;
            moves++;
        }
    }
    return moves;
}

static int by_start(const void *key, const void *load)
{
    const char *addr = key, *start = ((const struct page_load *)load)->start;

    return addr < start ? -1 : addr >= start + page_bytes();
}

static int by_share(const void *first, const void *second)
{
    double left = ((const struct page_load *)first)->share;
    double right = ((const struct page_load *)second)->share;

    return (left > right) - (left < right);
}

/* Makes the least read pages cold, as a perfect policy would. Returns how many keep a frame. */
static size_t resident_after_best_choice(const struct block *blocks)
{
    struct pages pages = pages_of(blocks, COUNT);
    struct page_load *loads = scratch(pages.count * sizeof(*loads));
    struct block *coldest = scratch(pages.count * sizeof(*coldest));
    double missed = 0;
    size_t hidden = 0, resident;

    for (size_t index = 0; index < pages.count; index++)
        loads[index].start = pages.starts[index];
    for (size_t rank = 1; rank <= COUNT; rank++) {
        struct page_load *load =
            bsearch(blocks[index_of(rank)].start, loads, pages.count, sizeof(*loads), by_start);

        load->share += share_before(rank + 1) - share_before(rank);
    }
    qsort(loads, pages.count, sizeof(*loads), by_share);
    for (; (missed += loads[hidden].share) <= MISS_SHARE; hidden++)
        coldest[hidden] = (struct block){loads[hidden].start, 1, 0};
    pages_make_cold(pages_of(coldest, hidden));
    resident = pages_resident(pages);
    printf("%zu of %zu pages stay resident\n", resident, pages.count);
    assert_true(pages.count * page_bytes() <= (size_t)COUNT * 224 * 11 / 10);
    return resident;
}

static size_t skewed_reads(const void *moving)
{
    struct block *blocks = make_counted_blocks();
    size_t resident;

    if (moving)
        assert_true(use_and_move(blocks, draw_skewed, 8 * (size_t)COUNT) > 0);
    resident = resident_after_best_choice(blocks);
    for (size_t index = 0; index < COUNT; index++)
        assert_true(block_is_intact(blocks[index]));
    return resident;
}

static void moving_lets_more_pages_go_cold(void **state)
{
    size_t heap_pages = (size_t)COUNT * BYTES / page_bytes();

    (void)state;
    assert_true(in_child(skewed_reads, "moving") + heap_pages / 15 <= in_child(skewed_reads, NULL));
}

static size_t uniform_moves(const void *unused)
{
    (void)unused;
    return use_and_move(make_counted_blocks(), draw_uniform, 8 * (size_t)COUNT);
}

static void uniform_reads_move_few_blocks(void **state)
{
    (void)state;
    assert_in_range(in_child(uniform_moves, NULL), 0, COUNT / 200);
}

static void other_memory_never_moves(void **state)
{
    struct tier_domain *domain = tier_domain_create("apart");
    const void *others[] = {NULL,
                            &domain,
                            tier_domain_malloc(domain, BYTES),
                            block_make(16, 0).start,
                            block_make(3000, 0).start,
                            block_make(100000, 0).start};

    (void)state;
    make_cold(others[5], 100000);
    errno = EDOM;
    for (size_t call = 0; call < 100000; call++)
        assert_int_equal(tier_should_move(others[call % (sizeof(others) / sizeof(*others))]), 0);
    assert_int_equal(errno, EDOM);
    assert_int_equal(resident_pages(others[5], 100000), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(moving_lets_more_pages_go_cold),
        cmocka_unit_test(uniform_reads_move_few_blocks),
        cmocka_unit_test(other_memory_never_moves),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
