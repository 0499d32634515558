/*
 * An emulated slow memory, for machines that have none. It is linked into a copy of libtier that
 * only the benchmark uses. Whoever touches a slow tier spins for as long as the device would have
 * kept it waiting: the program for its cache misses, and libtier's threads for their copies.
 *
 * One cache line of each page is followed, and stands for the whole page.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define SLOW_LINE_SHIFT 6
#define SLOW_PAGE_SHIFT 12
#define SLOW_PAGE_LINES (1U << (SLOW_PAGE_SHIFT - SLOW_LINE_SHIFT))

/* How many misses a core keeps in flight, where their addresses do not depend on each other. */
#define SLOW_INDEPENDENT 8
#define SLOW_DEPENDENT 1

/*
 * The program reads or writes the range, in one of `in_flight` misses that overlap. The
 * symbol is missing where nothing is emulated.
 */
__attribute__((weak, visibility("default"))) void slow_memory_touch(const void *start, size_t bytes,
                                                                    bool write, unsigned in_flight);

static inline uintptr_t slow_followed_line(uintptr_t page)
{
    return page * SLOW_PAGE_LINES + page % SLOW_PAGE_LINES;
}

static inline void slow_touch_range(const void *start, size_t bytes, bool write)
{
    if (slow_memory_touch)
        slow_memory_touch(start, bytes, write, SLOW_DEPENDENT);
}

/* For an access within one line. It costs almost nothing unless that line is followed. */
static inline void slow_touch_word(const void *word, bool write, unsigned in_flight)
{
    uintptr_t line = (uintptr_t)word >> SLOW_LINE_SHIFT;

    if (__builtin_expect(line == slow_followed_line(line / SLOW_PAGE_LINES), 0) &&
        slow_memory_touch)
        slow_memory_touch(word, 1, write, in_flight);
}
