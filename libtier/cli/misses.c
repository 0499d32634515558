#include "cli/misses.h"

#include <math.h>

#define LAST (CURVE_POINTS - 1)

/* The rates that are fitted: 0, then from this many uses in the whole curve up by half octaves. */
#define RATES 36
#define LOWEST_USES (1.0 / 128)
#define FIT_ROUNDS 20000

/*
 * The slope of the curve is the rate at which idle pages are touched, which is the rate of misses
 * if they are all hidden (Denning's working sets). Over the budget, only a share of them can be.
 */
double misses_least_hidden(const struct idle_curve *curve, double misses_per_s)
{
    double idle = curve->idle_pages[LAST];
    double slope =
        (curve->idle_pages[LAST - 1] - idle) / (curve->seconds[LAST] - curve->seconds[LAST - 1]);

    return slope > misses_per_s ? idle * misses_per_s / slope : idle;
}

static double rate_at(const struct idle_curve *curve, unsigned index)
{
    return index ? LOWEST_USES * exp2((index - 1) / 2.0) / curve->seconds[LAST] : 0;
}

/*
 * Finds how many pages have each rate, if uses are independent: a mixture of exponential waits for
 * the first touch, fitted by expectation maximization. Interval k ends at point k of the curve,
 * and the last one never does.
 */
static void fit_rates(const struct idle_curve *curve, double pages[RATES])
{
    double chance[RATES][CURVE_POINTS + 1]; /* of a first touch in each interval */
    double touched[CURVE_POINTS + 1];

    for (unsigned k = 0; k <= CURVE_POINTS; k++) {
        touched[k] =
            (k ? curve->idle_pages[k - 1] : curve->pages) - (k <= LAST ? curve->idle_pages[k] : 0);
        for (unsigned i = 0; i < RATES; i++)
            chance[i][k] = (k ? exp(-rate_at(curve, i) * curve->seconds[k - 1]) : 1) -
                           (k <= LAST ? exp(-rate_at(curve, i) * curve->seconds[k]) : 0);
    }
    for (unsigned i = 0; i < RATES; i++)
        pages[i] = curve->pages / RATES;
    for (unsigned round = 0; round < FIT_ROUNDS; round++) {
        double correction[RATES] = {0};

        for (unsigned k = 0; k <= CURVE_POINTS; k++) {
            double expected = 0;

            for (unsigned i = 0; i < RATES; i++)
                expected += pages[i] * chance[i][k];
            for (unsigned i = 0; expected > 0 && i < RATES; i++)
                correction[i] += chance[i][k] * touched[k] / expected;
        }
        for (unsigned i = 0; i < RATES; i++)
            pages[i] *= correction[i];
    }
}

double misses_most_hidden(const struct idle_curve *curve, double misses_per_s)
{
    double least = misses_least_hidden(curve, misses_per_s);
    double pages[RATES];
    double hidden;

    fit_rates(curve, pages);
    hidden = pages[0];
    for (unsigned i = 1; i < RATES && misses_per_s > 0; i++) {
        double affordable = fmin(pages[i], misses_per_s / rate_at(curve, i));

        hidden += affordable;
        misses_per_s -= affordable * rate_at(curve, i);
    }
    return fmax(hidden, least);
}
