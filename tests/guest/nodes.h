/* Where memory lies, by the kernel's account. */
#pragma once

#include "support/cold.h"

#define MIB ((size_t)1 << 20)

/* Managed memory that holds the text of seed 0. */
char *map_text(size_t bytes);

/* By move_pages. A page that is compressed or watched is on no node. */
size_t pages_on(int node, const void *start, size_t bytes);

#define assert_all_on(node, start, bytes)                                                          \
    assert_int_equal(pages_on(node, start, bytes), (bytes) / page_bytes())

/* All of the process's anonymous memory on the node, by numa_maps. */
size_t anonymous_bytes_on(int node);

/* Transparent huge pages in the mappings that the range overlaps, by smaps. */
size_t huge_bytes(const void *start, size_t bytes);

size_t node_bytes(int node);

/* Runs the test that argv[1] names. Each needs settings of its own, and so a process. */
int run_named_test(const struct CMUnitTest *tests, size_t count, int argc, char **argv);
