/* The policies against each other in replay. Costs are modelled, so the runs are deterministic. */
#include <math.h>
#include <string.h>

#include "replay/run.h"
#include "world.h"

/* Half the tool's heap and twice as quick; rates and shares are the same. */
static struct replay_setup setup(void)
{
    struct replay_setup small = replay_defaults;

    small.shape.regions /= 2;
    return small;
}

static struct replay_result replay(const char *pattern, const char *policy)
{
    struct replay_setup small = setup();
    struct replay_result result;
    struct trace trace;

    assert_true(trace_create(&trace, pattern, &small.shape));
    result = replay_run(&small, &trace, policy);
    trace_destroy(&trace);
    return result;
}

static void amp_settles_on_the_policy_that_the_workload_favours(void **state)
{
    static const char *const cases[][2] = {
        {"lru-favor", "lru"},  {"lfu-favor", "lfu"},  {"random-favor", "random"},
        {"lfu+lru", "lru"},    {"lru+lfu", "lfu"},    {"lru+random", "random"},
        {"random+lru", "lru"}, {"random+lfu", "lfu"}, {"lfu+random", "random"},
    };

    (void)state;
    for (size_t at = 0; at < ARRAY_SIZE(cases); at++)
        assert_string_equal(replay(cases[at][0], "amp").choice, cases[at][1]);
    assert_true(replay("lru-favor", "lru").cost < replay("lru-favor", "lfu").cost);
    assert_true(replay("lfu-favor", "lfu").cost < replay("lfu-favor", "lru").cost);
}

static void multiclock_promotes_fewer_pages_than_lru_and_better_ones(void **state)
{
    struct replay_result clock = replay("scan", "multiclock");
    struct replay_result lru = replay("scan", "lru");

    (void)state;
    assert_in_range(clock.promotions, 1, lru.promotions / 2);
    assert_between((double)clock.useful_promotions / (double)clock.promotions,
                   2 * (double)lru.useful_promotions / (double)lru.promotions, 1);
}

/*
 * auto paces its watches to stay within `slowdown`, and the other policies watch as much as they
 * like. So it is later to find hot pages that change within their regions, as in these two.
 */
static double allowed_excess(const char *pattern)
{
    if (strcmp(pattern, "shifting-scattered") == 0)
        return 1.07;
    return strcmp(pattern, "random+lfu") == 0 ? 1.04 : 1.03;
}

static void auto_is_near_the_best_other_policy_and_the_best_fixed_placement(void **state)
{
    struct replay_setup small = setup();

    (void)state;
    for (unsigned pattern = 0; pattern_name(pattern); pattern++) {
        struct trace trace;
        double best = INFINITY;
        double cost;

        assert_true(trace_create(&trace, pattern_name(pattern), &small.shape));
        cost = replay_run(&small, &trace, "auto").cost;
        for (unsigned kind = 1; policy_name(kind); kind++)
            best = fmin(best, replay_run(&small, &trace, policy_name(kind)).cost);
        print_message("%-20s auto %.3f, best other %.3f\n", pattern_name(pattern), cost, best);
        assert_between(cost, 1, allowed_excess(pattern_name(pattern)) * best);
        assert_between(cost, 1, 1.1 * replay_hindsight(&small, &trace, trace.epochs).cost);
        trace_destroy(&trace);
    }
}

static void no_policy_beats_hindsight(void **state)
{
    struct replay_setup small = setup();
    struct trace trace;
    double bound;

    (void)state;
    small.shape.epochs = 80;
    assert_true(trace_create(&trace, "shifting", &small.shape));
    bound = replay_hindsight(&small, &trace, 1).hit_ratio;
    assert_between(replay_run(&small, &trace, "static").hit_ratio, 0,
                   replay_hindsight(&small, &trace, trace.epochs).hit_ratio);
    for (unsigned kind = 0; policy_name(kind); kind++)
        assert_between(replay_run(&small, &trace, policy_name(kind)).hit_ratio, 0, bound);
    trace_destroy(&trace);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(amp_settles_on_the_policy_that_the_workload_favours),
        cmocka_unit_test(multiclock_promotes_fewer_pages_than_lru_and_better_ones),
        cmocka_unit_test(auto_is_near_the_best_other_policy_and_the_best_fixed_placement),
        cmocka_unit_test(no_policy_beats_hindsight),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
