/* The parts of RSS, and the sentence on what limits the saving, for invented processes. */
#include "control/summary.h"

#include <string.h>

#include "background/outlook.h"
#include "control/counters.h"
#include "support/cold.h"

#define PAGE (4 * KIB)

/* 600 MiB in tier 0, and 400 compressed into 100. */
static struct status busy(enum saving_limit limit)
{
    return (struct status){
        .engine = "uffd",
        .policy = "auto",
        .state = "on",
        .page_bytes = PAGE,
        .managed_bytes = 1000 * MIB,
        .resident_bytes = 705 * MIB,
        .metadata_bytes = 5 * MIB,
        .shadow_bytes = 10 * MIB,
        .unmanaged_bytes = 20 * MIB,
        .outlook = {.limit = limit},
        .tier_count = 2,
        .tiers = {{"ram", .pages = 600 * MIB / PAGE}, {"zstd/zsmalloc", .pages = 400 * MIB / PAGE}},
    };
}

static void assert_limit(struct status status, const char *words)
{
    if (!strstr(summary_limit(&status), words))
        fail_msg("\"%s\" lacks \"%s\"", summary_limit(&status), words);
}

/* The counters overlap: a pinned page may be unjudged too. */
static void no_byte_is_in_two_parts(void **state)
{
    struct status status = busy(LIMIT_LEARNING);
    struct rss_part parts[RSS_PARTS];
    uint64_t sum = 0;

    (void)state;
    status.pinned_bytes = 100 * MIB;
    status.incompressible_bytes = 50 * MIB;
    status.outlook.unjudged_bytes = 600 * MIB;
    assert_int_equal(summary_rss_parts(&status, parts), 725 * MIB);
    for (unsigned i = 0; i < RSS_PARTS; i++)
        sum += parts[i].bytes;
    assert_int_equal(sum, 725 * MIB);
    assert_int_equal(parts[PART_UNJUDGED].bytes, 450 * MIB);
    assert_int_equal(parts[PART_IN_USE].bytes, 0);
    assert_int_equal(parts[PART_POOLS].bytes, 90 * MIB);
}

static void the_largest_part_is_the_limit(void **state)
{
    struct status status = busy(LIMIT_BUDGET);

    (void)state;
    assert_limit(busy(LIMIT_LEARNING), "too new");
    assert_limit(busy(LIMIT_MOVING), "still growing");
    assert_limit(busy(LIMIT_IN_USE), "used too often");
    status.incompressible_bytes = 200 * MIB;
    assert_limit(status, "a higher slowdown");
    status.incompressible_bytes = 400 * MIB;
    assert_limit(status, "does not compress");
    status.pinned_bytes = 500 * MIB;
    assert_limit(status, "pinned");
    status.unmanaged_bytes = GIB;
    assert_limit(status, "does not manage");
    status.state = "stopped";
    assert_limit(status, "has stopped");
}

static void a_recent_storm_shows(void **state)
{
    struct status status = busy(LIMIT_BUDGET);
    char buffer[STATUS_TEXT_BYTES];
    struct text text = text_over(buffer, sizeof(buffer));

    (void)state;
    status.uptime_ns = 30000 * NS_PER_S;
    status.lost_ns = status.outlook.recent_cost_ns = 30 * NS_PER_S;
    status.outlook.recent_ns = 60 * NS_PER_S;
    summary_write(&status, &text);
    assert_non_null(strstr(buffer, "50.0% of a core in the last 1.0 min"));
    assert_non_null(strstr(buffer, "(0.1%)"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(no_byte_is_in_two_parts),
                                       cmocka_unit_test(the_largest_part_is_the_limit),
                                       cmocka_unit_test(a_recent_storm_shows)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
