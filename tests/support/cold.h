/* Making memory cold, and proving it by the kernel's account. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

/* The exit code that meson reports as a skip. */
#define EXIT_SKIP 77

size_t page_bytes(void);

/* Fills a buffer with text that compresses about threefold, and differs for each seed. */
void fill_text(void *buffer, size_t bytes, uint64_t seed);
bool is_text(const void *buffer, size_t bytes, uint64_t seed);

/* How many pages that the range overlaps have a frame, according to mincore. */
size_t resident_pages(const void *start, size_t bytes);
size_t rss_bytes(void);

/* tier_stat(), asserting that it succeeds. */
uint64_t counter(const char *name);
int last_tier(void);

/* Moves the range to the last tier, and asserts that the kernel holds none of its pages. */
void make_cold(const void *start, size_t bytes);

/*
 * Exits with EXIT_SKIP, and says why, if TIER_ENGINE names an engine that cannot run here. This is
 * for a test that is started by hand: `under` has already checked the mechanism itself.
 */
void require_engine(void);
bool engine_is(const char *name);
