/* The range of tier estimate, on heaps whose pages have known rates of use. */
#include "cli/misses.h"

#include <math.h>

#include "support/cold.h"

#define PAGES 100000
#define BUDGET_PER_S 1000.0

static double rates[PAGES]; /* falling */

static void fill_zipf(double exponent, double uses_per_s)
{
    double sum = 0;

    for (unsigned page = 0; page < PAGES; page++)
        sum += rates[page] = pow(page + 1, -exponent);
    for (unsigned page = 0; page < PAGES; page++)
        rates[page] *= uses_per_s / sum;
}

static struct idle_curve expected_curve(void)
{
    struct idle_curve curve = {.pages = PAGES, .seconds = {0.15, 0.6, 2.5, 5, 7.5, 10}};

    for (unsigned k = 0; k < CURVE_POINTS; k++)
        for (unsigned page = 0; page < PAGES; page++)
            curve.idle_pages[k] += exp(-rates[page] * curve.seconds[k]);
    return curve;
}

static double best_hidden(void)
{
    double misses_per_s = 0;
    unsigned hidden = 0;

    while (hidden < PAGES && (misses_per_s += rates[PAGES - 1 - hidden]) <= BUDGET_PER_S)
        hidden++;
    return hidden;
}

static void the_range_holds_the_best_choice(void **state)
{
    static const double exponents[] = {0, 0.7, 0.99, 1.2};
    static const double loads_per_s[] = {500, 10000, 100000};

    (void)state;
    for (unsigned i = 0; i < 4 * 3; i++) {
        struct idle_curve curve;
        double best;

        fill_zipf(exponents[i / 3], loads_per_s[i % 3]);
        curve = expected_curve();
        best = best_hidden();
        assert_true(misses_least_hidden(&curve, BUDGET_PER_S) <= best + 0.01 * PAGES);
        assert_float_equal(misses_most_hidden(&curve, BUDGET_PER_S) / PAGES, best / PAGES, 0.1);
    }
}

/* Over a third of these pages are idle for the whole window, but none is colder than the rest. */
static void even_use_promises_little(void **state)
{
    struct idle_curve curve;

    (void)state;
    fill_zipf(0, 10000);
    curve = expected_curve();
    assert_true(curve.idle_pages[CURVE_POINTS - 1] > PAGES / 3.0);
    assert_true(misses_most_hidden(&curve, BUDGET_PER_S) < PAGES / 6.0);
}

static void idle_pages_all_count(void **state)
{
    struct idle_curve curve;

    (void)state;
    for (unsigned page = 0; page < PAGES; page++)
        rates[page] = page < PAGES / 4 ? 100 : 0;
    curve = expected_curve();
    assert_float_equal(misses_least_hidden(&curve, BUDGET_PER_S) / PAGES, 0.75, 0.001);
    assert_float_equal(misses_most_hidden(&curve, BUDGET_PER_S) / PAGES, 0.75, 0.001);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(the_range_holds_the_best_choice),
                                       cmocka_unit_test(even_use_promises_little),
                                       cmocka_unit_test(idle_pages_all_count)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
