/*
 * How many pages could stay hidden within a budget of misses, judged from how the count of idle
 * pages falls with time. Pure arithmetic.
 */
#pragma once

#define CURVE_POINTS 6

/* How many pages had not been touched yet, at rising times after the accessed bits were cleared. */
struct idle_curve {
    double pages;
    double seconds[CURVE_POINTS];
    double idle_pages[CURVE_POINTS]; /* never rising, and at most `pages` */
};

/* For a policy that knows no more than which pages were idle to the end of the curve. */
double misses_least_hidden(const struct idle_curve *curve, double misses_per_s);

/* For a policy that knows the rate at which each page is used, and hides the lowest. */
double misses_most_hidden(const struct idle_curve *curve, double misses_per_s);
