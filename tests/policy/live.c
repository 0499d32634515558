/*
 * The policies in the running library. Time is counted in passes in which the test ran, so a loaded
 * machine only makes it slower. The argument picks a group, because each needs its own TIER_TIERS.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tier.h>
#include <unistd.h>

#include "support/cold.h"

#define REGION_PAGES ((size_t)512)
#define HEAP_REGIONS 16
#define HEAP_PAGES (HEAP_REGIONS * REGION_PAGES)
#define SETTLE_PASSES 60
#define WINDOW_PASSES 4
#define POLL_US 1000

struct heap {
    char *mapping;
    char *start; /* on a region's boundary */
};

/* `count` pages, in runs of `run` that start `step` apart. */
struct pages {
    size_t first, count, run, step;
};

static size_t mapping_bytes(void)
{
    return (HEAP_PAGES + REGION_PAGES) * page_bytes();
}

static struct heap fill_heap(char *mapping)
{
    size_t region_bytes = REGION_PAGES * page_bytes();
    struct heap heap = {mapping, mapping + -(uintptr_t)mapping % region_bytes};

    assert_non_null(mapping);
    fill_text(heap.start, HEAP_PAGES * page_bytes(), 1);
    return heap;
}

static void release_heap(struct heap heap)
{
    assert_true(is_text(heap.start, HEAP_PAGES * page_bytes(), 1));
    assert_int_equal(tier_unmap(heap.mapping, mapping_bytes()), 0);
}

static char *page_at(struct heap heap, struct pages pages, size_t at)
{
    return heap.start + (pages.first + at / pages.run * pages.step + at % pages.run) * page_bytes();
}

static void touch(struct heap heap, struct pages pages)
{
    for (size_t at = 0; at < pages.count; at++)
        (void)*(volatile char *)page_at(heap, pages, at);
}

static size_t count_in(struct heap heap, struct pages pages, int tier)
{
    size_t count = 0;

    for (size_t at = 0; at < pages.count; at++)
        count += tier_where(page_at(heap, pages, at)) == tier;
    return count;
}

/* Uses the pages until a pass has ended. */
static void use_for_a_pass(struct heap heap, struct pages pages)
{
    uint64_t passes = counter("passes");

    do {
        touch(heap, pages);
        usleep(POLL_US);
    } while (counter("passes") == passes);
}

static void expect_to_rise(struct heap heap, struct pages hot)
{
    unsigned passes = 0;

    assert_true(count_in(heap, hot, 0) < hot.count / 2);
    while (count_in(heap, hot, 0) < hot.count * 9 / 10) {
        if (++passes > SETTLE_PASSES)
            fail_msg("only %zu of %zu hot pages are in tier 0", count_in(heap, hot, 0), hot.count);
        use_for_a_pass(heap, hot);
    }
    print_message("risen after %u passes\n", passes);
    for (unsigned pass = 0; pass < 5; pass++)
        use_for_a_pass(heap, hot);
    assert_true(count_in(heap, hot, 0) >= hot.count * 9 / 10);
}

/* A quarter of the heap is hot, and tier 0 holds a little more than that. */
static void follow_hot_set(const char *policy, bool scattered)
{
    struct heap heap;

    assert_int_equal(tier_set("policy", "static"), 0);
    assert_int_equal(tier_set("fast", "10M"), 0);
    heap = fill_heap(tier_map(mapping_bytes()));
    assert_int_equal(tier_move(heap.start, (HEAP_PAGES - 4 * REGION_PAGES) * page_bytes(), 1), 0);
    assert_int_equal(tier_set("policy", policy), 0);
    for (size_t quarter = 0; quarter < 2; quarter++)
        expect_to_rise(heap, scattered
                                 ? (struct pages){quarter * 8, HEAP_PAGES / 4, 8, 32}
                                 : (struct pages){quarter * HEAP_PAGES / 4, HEAP_PAGES / 4, 1, 1});
    release_heap(heap);
}

static void hot_regions_rise(void **policy)
{
    follow_hot_set(*policy, false);
}

static void scattered_hot_pages_rise(void **policy)
{
    follow_hot_set(*policy, true);
}

/* The debug log is the one place that gives each domain's choice. */
static FILE *log_file;

static bool last_choice_is(const char *domain, const char *choice)
{
    static char text[1 << 20];
    ssize_t bytes = pread(fileno(log_file), text, sizeof(text) - 1, 0);
    const char *last = NULL;
    char prefix[64];

    assert_true(bytes >= 0);
    text[bytes] = '\0';
    snprintf(prefix, sizeof(prefix), "domain %s: amp chooses ", domain);
    for (const char *at = text; (at = strstr(at, prefix)); at++)
        last = at + strlen(prefix);
    return last && strncmp(last, choice, strlen(choice)) == 0;
}

static struct heap amp_domain(const char *name)
{
    struct tier_domain *domain = tier_domain_create(name);

    assert_non_null(domain);
    assert_int_equal(tier_domain_set(domain, "policy", "amp"), 0);
    assert_int_equal(tier_domain_set(domain, "fast", "16M"), 0);
    return fill_heap(tier_domain_map(domain, mapping_bytes()));
}

static struct pages regions(size_t first, size_t count)
{
    return (struct pages){first * REGION_PAGES, count * REGION_PAGES / 16, 1, 16};
}

static void domains_settle_differently_at_once(void **state)
{
    struct heap strided = amp_domain("strided");
    struct heap skewed = amp_domain("skewed");
    struct heap uniform = amp_domain("uniform");
    unsigned settled_passes = 0;

    (void)state;
    for (size_t pass = 0; settled_passes < 24; pass++) {
        bool settled = last_choice_is("strided", "lru") && last_choice_is("skewed", "lfu") &&
                       last_choice_is("uniform", "random");

        assert_true(pass < 300);
        settled_passes = settled ? settled_passes + 1 : 0;
        touch(strided, regions(pass / 8 % 4 * 4, 4));

        /* Two hot regions rest in each pass, while the cold half is swept. */
        touch(skewed, regions(0, pass % 4 * 2));
        touch(skewed, regions(pass % 4 * 2 + 2, 6 - pass % 4 * 2));
        touch(skewed, regions(8 + pass % 8, 1));
        use_for_a_pass(uniform, (struct pages){0, HEAP_PAGES, 1, 1});
    }
    assert_true(count_in(skewed, regions(0, 8), 0) >= regions(0, 7).count);
    release_heap(strided);
    release_heap(skewed);
    release_heap(uniform);
}

static void waterfall_ages_pages_through_five_tiers(void **state)
{
    struct pages hot = {0, REGION_PAGES, 1, 1};
    struct pages cold = {REGION_PAGES, HEAP_PAGES - REGION_PAGES, 1, 1};
    struct pages marker = {REGION_PAGES, 1, 1, 1};
    struct heap heap = fill_heap(tier_map(mapping_bytes()));
    uint64_t first_pass = counter("passes");
    uint64_t seen_pass = first_pass;
    int tier;

    (void)state;
    assert_int_equal(last_tier(), 5);
    tier = tier_where(page_at(heap, marker, 0));
    while (tier < 5 || count_in(heap, cold, 5) < cold.count || count_in(heap, hot, 0) < hot.count) {
        uint64_t next_pass;
        int now;

        use_for_a_pass(heap, hot);
        next_pass = counter("passes");
        now = tier_where(page_at(heap, marker, 0));

        /* One tier in each window, of which this thread may have missed some. */
        assert_in_range(now, tier, tier + 1 + (counter("passes") - seen_pass) / WINDOW_PASSES);
        assert_true(next_pass - first_pass < 1000);
        tier = now;
        seen_pass = next_pass;
    }
    assert_int_equal(resident_pages(page_at(heap, cold, 0), cold.count * page_bytes()), 0);

    release_heap(heap);
}

/* Runs the group with standard error in `log_file`, and shows that afterwards. */
static int run_domains(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(domains_settle_differently_at_once)};
    int failures;

    log_file = tmpfile();
    if (!log_file || dup2(fileno(log_file), STDERR_FILENO) < 0)
        return 1;
    failures = cmocka_run_group_tests(tests, NULL, NULL);
    rewind(log_file);
    for (int byte; (byte = getc(log_file)) != EOF;)
        putchar(byte);
    return failures;
}

int main(int argc, char **argv)
{
#define WITH(test, policy)                                                                         \
    {                                                                                              \
#test " under " policy, test, NULL, NULL, (char[])                                         \
        {                                                                                          \
            policy                                                                                 \
        }                                                                                          \
    }
    const struct CMUnitTest hot_set[] = {
        WITH(hot_regions_rise, "auto"),
        WITH(hot_regions_rise, "nomad"),
        WITH(hot_regions_rise, "multiclock"),
        WITH(hot_regions_rise, "amp"),
        WITH(scattered_hot_pages_rise, "auto"),
        WITH(scattered_hot_pages_rise, "nomad"),
        WITH(scattered_hot_pages_rise, "multiclock"),
        WITH(scattered_hot_pages_rise, "tpp"),
    };
    const struct CMUnitTest waterfall[] = {
        cmocka_unit_test(waterfall_ages_pages_through_five_tiers)};
    const char *group = argc == 2 ? argv[1] : "";

    require_engine();
    if (strcmp(group, "hot-set") == 0)
        return cmocka_run_group_tests(hot_set, NULL, NULL);
    if (strcmp(group, "waterfall") == 0)
        return cmocka_run_group_tests(waterfall, NULL, NULL);
    if (strcmp(group, "domains") == 0)
        return run_domains();
    fputs("usage: live hot-set|domains|waterfall\n", stderr);
    return 2;
}
