/* Small modelled machines for the policies' tests. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "replay/machine.h"
#include "replay/pattern.h"

#define PAGES(regions) ((size_t)(regions)*CHUNK_PAGES)

#define assert_between(value, least, most) assert_between_at(value, least, most, #value, __LINE__)
void assert_between_at(double value, double least, double most, const char *text, int line);

/* Fast and slow `ram`. */
struct machine_config two_nodes(size_t regions, uint64_t fast_pages);

/* The default tiers of a machine with one node. */
struct machine_config one_node(size_t regions);

/* All pages in use, the first ones in tier 0 and the rest in tier 1, and one pass made. */
struct machine *start(const struct machine_config *config, const char *policy);

/* Uses every `step`-th page from `first` up to, but without, `end`. */
void touch(struct machine *machine, size_t first, size_t end, size_t step);

/* Epochs in each of which those pages are used. */
void run(struct machine *machine, unsigned epochs, size_t first, size_t end, size_t step);
void idle(struct machine *machine, unsigned epochs);

/* The share of those pages that is in the tier. */
double share_in(const struct machine *machine, unsigned tier, size_t first, size_t end,
                size_t step);

size_t watched_pages(const struct machine *machine);
