/*
 * Nomad's micro-benchmark. Data that is never used comes first and the working set after it; what
 * lies past FAST_MIB starts in tier 1. Whole pages of the working set are then read or written, by
 * Zipf's law with the popular ones scattered. Every access checks what the page holds.
 *
 *     migrate TOTAL_MIB WORKING_MIB FAST_MIB [place | read MS | write MS]...
 */
#include <err.h>
#include <stdlib.h>
#include <string.h>

#include "common.h"
#include "slow_memory/slow_memory.h"
#include "tier.h"

#define PAGES_PER_CLOCK_READ 16

static uint64_t *memory, *stamps; /* word i of a page holds the page's stamp plus i */
static size_t page_words, total_pages, working_pages, fast_pages;
static uint64_t seed = 1;

static void write_page(size_t page)
{
    uint64_t *words = memory + page * page_words, stamp = stamps[page];

    if (words[0] != stamp)
        errx(1, "page %zu, in tier %d, lost a write and holds %s", page, tier_where(words),
             words[1] ? "older bytes" : "zeros");
    stamps[page] = stamp = random_next(&seed);
    for (size_t i = 0, count = page_words; i < count; i++)
        words[i] = stamp + i;
    slow_touch_range(words, page_words * sizeof(*words), true);
}

static void read_page(size_t page)
{
    const uint64_t *words = memory + page * page_words;
    uint64_t difference = 0;

    for (size_t i = 0; i < page_words; i++)
        difference |= words[i] ^ (stamps[page] + i);
    slow_touch_range(words, page_words * sizeof(*words), false);
    if (difference)
        errx(1, "page %zu holds wrong bytes", page);
}

static void place(char **arguments)
{
    uint64_t start_ns = now_ns();

    (void)arguments;
    for (size_t page = 0, step = MIB / page_bytes(); page < total_pages; page += step) {
        int stayed;

        for (size_t i = 0; i < step; i++)
            write_page(page + i);
        stayed = tier_move(memory + page * page_words, MIB, page >= fast_pages);
        if (stayed < 0)
            errx(1, "tier_move: %s", strerror(-stayed));
    }
    report_work(total_pages, start_ns);
}

static void run(const char *milliseconds, void (*access)(size_t page))
{
    uint64_t start_ns = now_ns(), end_ns = start_ns + parse_count(milliseconds) * NS_PER_MS;
    uint64_t pages = 0;

    for (; pages % PAGES_PER_CLOCK_READ || now_ns() < end_ns; pages++)
        access(total_pages - 1 -
               scatter(random_zipf(&seed, working_pages, YCSB_SKEW), working_pages));
    report_work(pages, start_ns);
}

static void run_reads(char **arguments)
{
    run(arguments[0], read_page);
}

static void run_writes(char **arguments)
{
    run(arguments[0], write_page);
}

int main(int argc, char **argv)
{
    static const struct command commands[] = {
        {"place", 0, place}, {"read", 1, run_reads}, {"write", 1, run_writes}, {0}};

    if (argc < 4)
        errx(2, "usage: migrate TOTAL_MIB WORKING_MIB FAST_MIB [COMMAND]...");
    page_words = page_bytes() / sizeof(*memory);
    total_pages = parse_count(argv[1]) * MIB / page_bytes();
    working_pages = parse_count(argv[2]) * MIB / page_bytes();
    fast_pages = parse_count(argv[3]) * MIB / page_bytes();
    if (!working_pages || working_pages > total_pages)
        errx(2, "the working set is a part of the total");
    memory = checked(tier_map(total_pages * page_bytes()));
    stamps = checked(calloc(total_pages, sizeof(*stamps)));
    run_commands(commands, argv + 4);
    return 0;
}
