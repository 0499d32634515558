#include "nodes.h"

#include <numa.h>
#include <numaif.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <tier.h>

#define LINE_BYTES 1024

char *map_text(size_t bytes)
{
    char *memory = tier_map(bytes);

    assert_non_null(memory);
    fill_text(memory, bytes, 0);
    return memory;
}

size_t pages_on(int node, const void *start, size_t bytes)
{
    size_t count = 0;

    for (size_t at = 0; at < bytes; at += page_bytes()) {
        void *page = (char *)start + at;
        int found;

        assert_int_equal(move_pages(0, 1, &page, NULL, &found, 0), 0);
        count += found == node;
    }
    return count;
}

static size_t number_after(const char *line, const char *label)
{
    const char *found = strstr(line, label);

    return found ? strtoul(found + strlen(label), NULL, 10) : 0;
}

size_t anonymous_bytes_on(int node)
{
    FILE *file = fopen("/proc/self/numa_maps", "r");
    char line[LINE_BYTES];
    size_t pages = 0;

    assert_non_null(file);
    while (fgets(line, sizeof(line), file))
        if (!strstr(line, " file="))
            pages += number_after(line, node ? " N1=" : " N0=");
    assert_int_equal(fclose(file), 0);
    return pages * page_bytes();
}

size_t huge_bytes(const void *start, size_t bytes)
{
    FILE *file = fopen("/proc/self/smaps", "r");
    char line[LINE_BYTES];
    bool overlaps = false;
    size_t kib = 0;

    assert_non_null(file);
    while (fgets(line, sizeof(line), file)) {
        char *rest;
        uintptr_t first = strtoul(line, &rest, 16);

        if (*rest == '-')
            overlaps =
                first < (uintptr_t)start + bytes && strtoul(rest + 1, NULL, 16) > (uintptr_t)start;
        else if (overlaps)
            kib += number_after(line, "AnonHugePages:");
    }
    assert_int_equal(fclose(file), 0);
    return kib * 1024;
}

size_t node_bytes(int node)
{
    long long bytes = numa_node_size64(node, NULL);

    assert_true(bytes > 0);
    return (size_t)bytes;
}

int run_named_test(const struct CMUnitTest *tests, size_t count, int argc, char **argv)
{
    for (size_t i = 0; argc == 2 && i < count; i++) {
        if (strcmp(tests[i].name, argv[1]) == 0) {
            const struct CMUnitTest chosen[] = {tests[i]};

            return cmocka_run_group_tests(chosen, NULL, NULL);
        }
    }
    (void)fprintf(stderr, "usage: %s NAME_OF_TEST\n", argv[0]);
    return 2;
}
