/* Transactions, shadows and full nodes. placement.sh gives each test its settings. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <tier.h>

#include "nodes.h"

#define WRITERS 2
#define COUNTER_PAGES 64
#define MIN_ROUNDS 20
#define POLL_US 1000

struct writer {
    pthread_t thread;
    size_t number;
    uint64_t increments[COUNTER_PAGES];
};

static char *counter_pages;
static atomic_bool stop;

static volatile uint64_t *cell(size_t page, size_t writer)
{
    return (volatile uint64_t *)(counter_pages + page * page_bytes()) + writer;
}

/* Dwells on one page at a time, so that others are quiet for long enough to commit. */
static void *increment(void *argument)
{
    struct writer *writer = argument;

    for (size_t step = 0; !stop; step++) {
        size_t page = (step / 2000 + writer->number * 7) % COUNTER_PAGES;

        ++*cell(page, writer->number);
        writer->increments[page]++;
    }
    return NULL;
}

static void no_write_is_lost(void **state)
{
    size_t bytes = COUNTER_PAGES * page_bytes(), seen_on[2] = {0};
    static struct writer writers[WRITERS];

    (void)state;
    counter_pages = tier_map(bytes);
    assert_non_null(counter_pages);
    memset(counter_pages, 0, bytes);
    for (size_t i = 0; i < WRITERS; i++) {
        writers[i].number = i;
        assert_int_equal(pthread_create(&writers[i].thread, NULL, increment, &writers[i]), 0);
    }
    for (int round = 1; round <= MIN_ROUNDS || !counter("tx_aborts"); round++) {
        assert_true(tier_move(counter_pages, bytes, round % 2) >= 0);
        seen_on[round % 2] += pages_on(round % 2, counter_pages, bytes);
    }
    stop = true;
    for (size_t i = 0; i < WRITERS; i++) {
        assert_int_equal(pthread_join(writers[i].thread, NULL), 0);
        for (size_t page = 0; page < COUNTER_PAGES; page++)
            assert_int_equal(*cell(page, i), writers[i].increments[page]);
    }
    assert_true(counter("tx_commits") > 0);
    assert_true(seen_on[0] > COUNTER_PAGES && seen_on[1] > COUNTER_PAGES);
}

static void clean_pages_demote_without_a_copy(void **state)
{
    size_t bytes = 4 * MIB, pages = bytes / page_bytes();
    char *memory = map_text(bytes), *expected = malloc(bytes);
    uint64_t shadow_demotions;

    (void)state;
    assert_int_equal(tier_move(memory, bytes, 1), 0);
    assert_int_equal(tier_move(memory, bytes, 0), 0);
    assert_all_on(0, memory, bytes);
    assert_int_equal(counter("shadow_bytes"), bytes);
    assert_true(anonymous_bytes_on(1) >= bytes);

    fill_text(expected, bytes, 0);
    for (size_t page = 0; page < pages; page += 2)
        memory[page * page_bytes()] = expected[page * page_bytes()] = '!';
    shadow_demotions = counter("shadow_demotions");
    assert_int_equal(tier_move(memory, bytes, 1), 0);
    assert_int_equal(counter("shadow_demotions") - shadow_demotions, pages / 2);
    assert_int_equal(counter("shadow_bytes"), 0);
    assert_all_on(1, memory, bytes);
    assert_true(memcmp(memory, expected, bytes) == 0);
    free(expected);
}

/*
 * A policy may watch any page at any time, and move_pages finds a watched page on no node. So this
 * lets the policy's last pass end, and then ends its watches with a read, which moves nothing.
 */
static void stop_watching(const char *memory, size_t bytes)
{
    uint64_t passes;

    assert_int_equal(tier_set("policy", "static"), 0);
    passes = counter("passes");
    while (counter("passes") == passes)
        usleep(POLL_US);
    assert_true(is_text(memory, bytes, 0));
}

static void tpp_promotes_without_a_transaction(void **state)
{
    size_t bytes = MIB;
    char *memory = map_text(bytes);
    uint64_t commits, promotions = counter("promotions");

    (void)state;
    assert_int_equal(tier_move(memory, bytes, 1), 0);
    assert_all_on(1, memory, bytes);
    commits = counter("tx_commits");
    assert_int_equal(tier_set("policy", "tpp"), 0);
    while (counter("promotions") - promotions < bytes / page_bytes())
        assert_true(is_text(memory, bytes, 0));
    stop_watching(memory, bytes);
    assert_all_on(0, memory, bytes);
    assert_int_equal(counter("promotions") - promotions, bytes / page_bytes());
    assert_int_equal(counter("tx_commits"), commits);
    assert_int_equal(counter("shadow_bytes"), 0);
}

/* Without UFFDIO_MOVE each promotion leaves a mapping of its own, and mremap takes only one. */
static void shadows_made_apart_demote_together(void **state)
{
    size_t pages = 8, bytes = pages * page_bytes();
    char *memory = map_text(bytes);

    (void)state;
    assert_int_equal(tier_move(memory, bytes, 1), 0);
    for (int round = 0; round < 2; round++) {
        for (size_t page = 0; page < pages; page++)
            assert_int_equal(tier_move(memory + page * 3 % pages * page_bytes(), 1, 0), 0);
        assert_int_equal(tier_move(memory, bytes, 1), 0);
        assert_all_on(1, memory, bytes);
        assert_int_equal(tier_move(memory, bytes, 0), 0);
        assert_int_equal(tier_move(memory, bytes, 1), 0);
    }
    assert_int_equal(counter("shadow_demotions"), 4 * pages);
    assert_true(is_text(memory, bytes, 0));
}

/* Both tiers are capped at 8 MiB, and there is no third. */
static void shadows_shrink_near_capacity(void **state)
{
    size_t cap_bytes = 8 * MIB, shadowed_bytes = 6 * MIB, step_bytes = 7 * MIB / 4;
    char *shadowed = map_text(shadowed_bytes), *steps[4];
    uint64_t shadow_bytes = shadowed_bytes;

    (void)state;
    assert_int_equal(tier_move(shadowed, shadowed_bytes, 1), 0);
    assert_int_equal(tier_move(shadowed, shadowed_bytes, 0), 0);
    assert_int_equal(counter("shadow_bytes"), shadowed_bytes);
    for (size_t i = 0; i < 4; i++) {
        steps[i] = map_text(step_bytes);
        assert_int_equal(tier_move(steps[i], step_bytes, 1), 0);
        assert_all_on(1, steps[i], step_bytes);
        assert_true(counter("shadow_bytes") <= shadow_bytes);
        shadow_bytes = counter("shadow_bytes");
        assert_true(anonymous_bytes_on(1) <= cap_bytes + MIB / 4);
    }
    assert_true(shadow_bytes <= cap_bytes - 4 * step_bytes);
    assert_true(is_text(shadowed, shadowed_bytes, 0));
    for (size_t i = 0; i < 4; i++)
        assert_true(is_text(steps[i], step_bytes, 0));
}

/* A page that libtier counts in the slow tier must not have fallen back to the fast node. */
static void a_full_node_takes_no_more(void **state)
{
    size_t bytes = node_bytes(1) + 16 * MIB, counted = 0, strays = 0;
    char *memory = map_text(bytes);

    (void)state;
    assert_true(tier_move(memory, bytes, 1) >= 0);
    /* Meanwhile the background thread may compress some, to leave the node its reserve. */
    for (size_t at = 0; at < bytes; at += page_bytes()) {
        if (tier_where(memory + at) == 1) {
            counted++;
            strays += pages_on(0, memory + at, page_bytes());
        }
    }
    assert_in_range(counted * page_bytes(), node_bytes(1) / 2, node_bytes(1));
    assert_in_range(strays, 0, counted / 100);
    assert_true(is_text(memory, bytes, 0));
}

/* More than the machine has: this ends in the OOM killer unless both nodes spill. */
static void full_nodes_spill_to_a_compressed_tier(void **state)
{
    size_t blocks = (node_bytes(0) + node_bytes(1)) / MIB + 16;
    char *memory = tier_map(blocks * MIB), *text = malloc(MIB);
    bool slow_was_used = false;

    (void)state;
    assert_non_null(memory);
    fill_text(text, MIB, 0);
    for (size_t block = 0; block < blocks; block++) {
        memcpy(text, &block, sizeof(block));
        memcpy(memory + block * MIB, text, MIB);
        /*
         * The slow node's pages are the first to be compressed, and their pool lies on that node
         * too. So how full it is at the end depends on the pace of compression. An unused node has
         * almost nothing, and a third of it at any moment shows that pages went there first.
         */
        slow_was_used |= block % 8 == 0 && anonymous_bytes_on(1) > node_bytes(1) / 3;
    }
    assert_true(pages_on(0, memory, blocks * MIB) > 0);
    assert_true(slow_was_used);
    for (size_t block = 0; block < blocks; block++) {
        memcpy(text, &block, sizeof(block));
        assert_true(memcmp(memory + block * MIB, text, MIB) == 0);
        assert_int_equal(tier_unmap(memory + block * MIB, MIB), 0);
    }
    free(text);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_write_is_lost),
        cmocka_unit_test(clean_pages_demote_without_a_copy),
        cmocka_unit_test(tpp_promotes_without_a_transaction),
        cmocka_unit_test(shadows_made_apart_demote_together),
        cmocka_unit_test(shadows_shrink_near_capacity),
        cmocka_unit_test(a_full_node_takes_no_more),
        cmocka_unit_test(full_nodes_spill_to_a_compressed_tier),
    };

    return run_named_test(tests, sizeof(tests) / sizeof(tests[0]), argc, argv);
}
