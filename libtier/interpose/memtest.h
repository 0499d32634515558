/*
 * The memory test in the crash report of Redis and its forks.
 *
 * It reads /proc/self/maps into a table of 128 entries, and then overwrites and restores every
 * anonymous writable mapping. It has stopped its own threads, but ours must go on serving its
 * faults. So it is given a list of the managed memory alone, without the cuts that we made in it.
 */
#pragma once

#include <stdio.h>

/* Returns that list if this call of fopen, which returns to `caller`, is the test's. Else NULL. */
FILE *memtest_open_maps(const char *path, const void *caller);
