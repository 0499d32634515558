/*
 * A vast heap with little in it: a few pages of real text at the start of each stretch.
 *
 *     sparse RECORDS STRETCHES STRETCH_MIB PAGES [fill | verify]...
 */
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "common.h"

static struct records records;
static char *memory;
static size_t stretch_count, stretch_bytes, used_bytes;

static void fill(char **arguments)
{
    (void)arguments;
    for (size_t i = 0; i < stretch_count; i++)
        memcpy(memory + i * stretch_bytes, records_piece(&records, i, used_bytes), used_bytes);
    printf("{\"address\": %" PRIuPTR "}\n", (uintptr_t)memory);
}

static void verify(char **arguments)
{
    uint64_t start_ns = now_ns();

    (void)arguments;
    for (size_t i = 0; i < stretch_count; i++)
        if (memcmp(memory + i * stretch_bytes, records_piece(&records, i, used_bytes), used_bytes))
            errx(1, "stretch %zu came back wrong", i);
    report_work(stretch_count, start_ns);
}

int main(int argc, char **argv)
{
    static const struct command commands[] = {{"fill", 0, fill}, {"verify", 0, verify}, {0}};

    if (argc < 5)
        errx(2, "usage: sparse RECORDS STRETCHES STRETCH_MIB PAGES [COMMAND]...");
    records_open(&records, argv[1]);
    stretch_count = parse_count(argv[2]);
    stretch_bytes = parse_count(argv[3]) * MIB;
    used_bytes = parse_count(argv[4]) * page_bytes();
    if (used_bytes > stretch_bytes || used_bytes >= MIB)
        errx(2, "the pages must fit in a stretch, and take under 1 MiB");
    memory = mmap(NULL, stretch_count * stretch_bytes, PROT_READ | PROT_WRITE,
                  MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (memory == MAP_FAILED)
        err(1, "cannot map the heap");
    /* A huge page for each stretch would take more memory than most machines have. */
    madvise(memory, stretch_count * stretch_bytes, MADV_NOHUGEPAGE);
    run_commands(commands, argv + 5);
    return 0;
}
