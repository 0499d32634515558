/* What the tests of the running core share. */
#pragma once

#include <time.h>

#include <tier.h>

#include "os/base.h"
#include "support/cold.h"

#define TWO_RAM_TIERS "ram,ram,lz4/zsmalloc,zstd-3/zsmalloc"

enum {
    SLOW = 1,
    LZ4 = 2,
    ZSTD = 3
};

/* A managed mapping that holds the text of `seed`. */
char *map_text(size_t bytes, uint64_t seed);

/* How many pages of the range tier_where() puts in `tier`. */
size_t pages_in(const char *start, size_t bytes, int tier);

/* The same for one counter, as in tier_counter(2, "bytes"). */
uint64_t tier_counter(int tier, const char *name);

void set(const char *name, const char *value);

/* Sets the list of tiers, and every other setting to what makes a test deterministic. */
void configure(const char *tiers);

/* Lets the background thread finish this many more passes. */
void await_passes(unsigned passes);

/* Waits until the condition holds. After a minute it names the condition and aborts. */
#define await(condition)                                                                           \
    for (time_t await_deadline_s = await_deadline(); !(condition);)                                \
    await_pause(await_deadline_s, #condition, __FILE__, __LINE__)

time_t await_deadline(void);
void await_pause(time_t deadline_s, const char *condition, const char *file, int line);
void pause_briefly(void);

/*
 * Runs `function` in a forked child. Returns its exit code, or 128 plus the signal that ended it.
 */
int in_child(int (*function)(void *), void *argument);
