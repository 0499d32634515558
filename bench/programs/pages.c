/*
 * Evicts pages of real text through tier.h, and times the faults that bring them back.
 *
 *     pages RECORDS MIB [COMMAND]...
 *
 *     fill FIRST_MIB END_MIB
 *     move FIRST_MIB END_MIB TIER    counts the pages that did move
 *     touch PAGES                    reads and checks that many random pages outside tier 0
 *     sweep THREADS                  each reads its share of all pages, in a scattered order
 *     latency
 */
#include <err.h>
#include <pthread.h>
#include <string.h>

#include "common.h"
#include "tier.h"

static struct records records;
static char *memory;
static size_t page_count;
static uint64_t seed = 1;

static size_t parse_page(const char *mib)
{
    size_t page = parse_count(mib) * MIB / page_bytes();

    if (page > page_count)
        errx(2, "%s MiB lies past the end", mib);
    return page;
}

static char *page_at(size_t page)
{
    return memory + page * page_bytes();
}

static void fill(char **arguments)
{
    size_t first = parse_page(arguments[0]), end = parse_page(arguments[1]);
    uint64_t start_ns = now_ns();

    for (size_t page = first; page < end; page++)
        memcpy(page_at(page), records_piece(&records, page, page_bytes()), page_bytes());
    report_work(end - first, start_ns);
}

static void move(char **arguments)
{
    size_t first = parse_page(arguments[0]), count = parse_page(arguments[1]) - first;
    uint64_t start_ns = now_ns();
    int stayed = tier_move(page_at(first), count * page_bytes(), (int)parse_count(arguments[2]));

    if (stayed < 0)
        errx(1, "tier_move: %s", strerror(-stayed));
    report_work(count - (size_t)stayed, start_ns);
}

static void touch(char **arguments)
{
    uint64_t wanted = parse_count(arguments[0]), touched = 0, start_ns = now_ns();

    for (uint64_t tries = 0; touched < wanted; tries++) {
        size_t page = random_next(&seed) % page_count;
        const char *address = page_at(page);
        uint64_t before_ns;

        if (tries > wanted * 100)
            errx(1, "too few pages lie outside tier 0");
        if (tier_where(address) <= 0)
            continue;
        before_ns = now_ns();
        (void)*(const volatile char *)address;
        latency_add(now_ns() - before_ns);
        if (memcmp(address, records_piece(&records, page, page_bytes()), page_bytes()))
            errx(1, "page %zu came back wrong", page);
        touched++;
    }
    report_work(touched, start_ns);
}

#define MOST_SWEEPERS 64

/* A prime, so that a walk reaches every page. */
#define SWEEP_STEP 7919

static size_t sweepers, sweep_offset;

static void *sweep_share(void *number)
{
    size_t share = page_count / sweepers;

    for (size_t step = 0; step < share; step++) {
        size_t page = (size_t)number * share + step * SWEEP_STEP % share;

        if (page_at(page)[sweep_offset] !=
            records_piece(&records, page, page_bytes())[sweep_offset])
            errx(1, "page %zu came back wrong", page);
    }
    return NULL;
}

static void sweep(char **arguments)
{
    pthread_t threads[MOST_SWEEPERS];
    uint64_t start_ns = now_ns();

    sweepers = parse_count(arguments[0]);
    if (!sweepers || sweepers > MOST_SWEEPERS)
        errx(2, "a sweep takes 1 to %d threads", MOST_SWEEPERS);
    /* Coming back to an address would make the pages a working set. */
    sweep_offset = (sweep_offset + 64) % page_bytes();
    for (size_t number = 0; number < sweepers; number++)
        if (pthread_create(&threads[number], NULL, sweep_share, (void *)number))
            errx(1, "cannot start a thread");
    for (size_t number = 0; number < sweepers; number++)
        pthread_join(threads[number], NULL);
    report_work(page_count, start_ns);
}

int main(int argc, char **argv)
{
    static const struct command commands[] = {{"fill", 2, fill},
                                              {"move", 3, move},
                                              {"touch", 1, touch},
                                              {"sweep", 1, sweep},
                                              {"latency", 0, latency_report},
                                              {0}};

    if (argc < 3)
        errx(2, "usage: pages RECORDS MIB [COMMAND]...");
    records_open(&records, argv[1]);
    page_count = parse_count(argv[2]) * MIB / page_bytes();
    memory = checked(tier_map(page_count * page_bytes()));
    run_commands(commands, argv + 3);
    return 0;
}
