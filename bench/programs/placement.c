/*
 * Plain loads from memory of which only one part in PARTS fits in tier 0.
 *
 *     placement MIB PARTS PATTERN SKEW [COMMAND]...
 *
 *     huge                asks for huge pages
 *     place PARTS         fills the memory, and leaves the first of so many parts in tier 0
 *     run MS              loads words, each from an address that depends on the load before it
 *     race MS             loads words from addresses that are known ahead, and so far faster
 *     cycle MS            makes a pattern that moves go once round the memory in that time
 *     best                the share of loads that the best choice of pages for tier 0 serves
 *
 * Every word that is loaded is checked.
 */
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "common.h"
#include "slow_memory/slow_memory.h"
#include "tier.h"

#define HUGE_PAGE_BYTES (2 * MIB)

/* Pages are drawn beforehand, since drawing one takes longer than a load. */
#define DRAWS_PER_PAGE 64

/*
 * One load in a batch is looked up and stands for all, since a lookup too costs more than a load.
 */
#define BATCH 256

/* Marks the draws of a pattern's second walk. */
#define SECOND ((uint32_t)1 << 31)

/* A walk visits some equal parts of a range in turn. Its draws count from the part's start. */
struct walk {
    size_t first, step;
    unsigned stations;
};

struct pattern {
    const char *name;
    uint32_t (*draw)(void);
    unsigned stays; /* in one cycle */
    unsigned stay_s;
};

static const struct pattern *pattern;
static struct walk walks[2] = {{.stations = 1}, {.stations = 1}};
static uint64_t *memory;
static size_t page_count, fast_pages, page_words, draw_count;
static uint32_t *draws;
static double skew;
static uint64_t stay_ns, seed = 1;

static uint32_t draw_below(size_t count)
{
    return (uint32_t)(random_next(&seed) % count);
}

static uint32_t draw_zipf(void)
{
    return (uint32_t)scatter(random_zipf(&seed, page_count, skew), page_count);
}

static uint32_t draw_uniform(void)
{
    return draw_below(page_count);
}

static uint32_t draw_gaussian(void)
{
    return (uint32_t)random_gaussian(&seed, page_count);
}

/* The end of the memory, which starts outside tier 0 and fits in it. */
static uint32_t draw_fitting(void)
{
    return (uint32_t)page_count - 1 - draw_below(fast_pages * 4 / 5);
}

/* Four working sets, one after the other. */
static uint32_t draw_lru_favor(void)
{
    walks[0] = (struct walk){0, page_count / 4, 4};
    return draw_below(walks[0].step);
}

/* A hot set that fills tier 0 is walked in four steps, and the rest, seldom used, in sixteen. */
static uint32_t draw_lfu_favor(void)
{
    walks[0] = (struct walk){page_count - fast_pages, fast_pages / 4, 4};
    walks[1] = (struct walk){0, (page_count - fast_pages) / 16, 16};
    return draw_below(8) ? draw_below(walks[0].step) : draw_below(walks[1].step) | SECOND;
}

/* Zipf is Nomad's pattern and the Gaussian TierScape's. The last two follow AMP's. */
static const struct pattern patterns[] = {
    {"zipf", draw_zipf, 1, 1},
    {"uniform", draw_uniform, 1, 1},
    {"gaussian", draw_gaussian, 1, 1},
    {"fitting", draw_fitting, 1, 1},
    {"lru-favor", draw_lru_favor, 4, 10},
    {"lfu-favor", draw_lfu_favor, 16, 2},
};

static uint64_t word_at(size_t index)
{
    return index * UINT64_C(0x9e3779b97f4a7c15);
}

static void ask_for_huge_pages(char **arguments)
{
    (void)arguments;
    if (madvise(memory, page_count * page_bytes(), MADV_HUGEPAGE))
        err(1, "cannot have huge pages");
    puts("{}");
}

static void place(char **arguments)
{
    size_t step_words = HUGE_PAGE_BYTES / sizeof(*memory), words = page_count * page_words;
    uint64_t start_ns = now_ns(), parts = parse_count(arguments[0]);

    for (size_t first = 0; first < words; first += step_words) {
        int stayed;

        for (size_t index = first; index < first + step_words; index++)
            memory[index] = word_at(index);
        stayed = tier_move(memory + first, HUGE_PAGE_BYTES, first * parts >= words);
        if (stayed < 0)
            errx(1, "tier_move: %s", strerror(-stayed));
    }
    report_work(page_count, start_ns);
}

struct shifts {
    size_t pages[2];
};

static struct shifts shifts_after(uint64_t stays)
{
    return (struct shifts){{walks[0].first + stays % walks[0].stations * walks[0].step,
                            walks[1].first + stays % walks[1].stations * walks[1].step}};
}

static size_t page_of(uint32_t draw, struct shifts shifts)
{
    return (draw & ~SECOND) + shifts.pages[draw >= SECOND];
}

/* A check after each load would tell the compiler the next address, and so break the chain. */
static inline void load_batch(const uint32_t *batch, struct shifts shifts, bool chained)
{
    uint64_t word = random_next(&seed), ahead = word, difference = 0;

    for (unsigned i = 0; i < BATCH; i++) {
        uint64_t noise = chained ? word : (ahead += UINT64_C(0x9e3779b97f4a7c15));
        size_t index = page_of(batch[i], shifts) * page_words + ((noise >> 40) & (page_words - 1));

        word = *(volatile uint64_t *)&memory[index];
        difference |= word ^ word_at(index);
        slow_touch_word(&memory[index], false, chained ? SLOW_DEPENDENT : SLOW_INDEPENDENT);
    }
    if (difference)
        errx(1, "a page holds wrong bytes");
}

static void load_for(const char *milliseconds, bool chained)
{
    static uint64_t earlier_runs_ns;
    static size_t next;
    uint64_t start_ns = now_ns(), end_ns = start_ns + parse_count(milliseconds) * NS_PER_MS;
    uint64_t time_ns = start_ns, loads = 0, slow_loads = 0;

    for (; time_ns < end_ns; loads += BATCH, next = (next + BATCH) % draw_count) {
        struct shifts shifts = shifts_after((earlier_runs_ns + time_ns - start_ns) / stay_ns);
        size_t sampled = page_of(draws[next + draw_below(BATCH)], shifts);

        slow_loads += tier_where(memory + sampled * page_words) > 0 ? BATCH : 0;
        if (chained)
            load_batch(draws + next, shifts, true);
        else
            load_batch(draws + next, shifts, false);
        time_ns = now_ns();
    }
    earlier_runs_ns += time_ns - start_ns;
    printf("{\"operations\": %" PRIu64 ", \"slow\": %" PRIu64 ", \"ns\": %" PRIu64 "}\n", loads,
           slow_loads, time_ns - start_ns);
}

static void run(char **arguments)
{
    load_for(arguments[0], true);
}

static void race(char **arguments)
{
    load_for(arguments[0], false);
}

static void set_cycle(char **arguments)
{
    stay_ns = parse_count(arguments[0]) * NS_PER_MS / pattern->stays;
    if (!stay_ns)
        errx(2, "a cycle takes 1 ms at least");
    puts("{}");
}

static int most_first(const void *left, const void *right)
{
    uint32_t a = *(const uint32_t *)left, b = *(const uint32_t *)right;

    return (a < b) - (a > b);
}

/* For a pattern that moves, this is the best at each moment, as if moving pages took no time. */
static void report_best(char **arguments)
{
    uint32_t *counts = checked(calloc(page_count, sizeof(*counts)));
    size_t served = 0;

    (void)arguments;
    for (size_t i = 0; i < draw_count; i++)
        counts[page_of(draws[i], shifts_after(0))]++;
    qsort(counts, page_count, sizeof(*counts), most_first);
    for (size_t page = 0; page < fast_pages; page++)
        served += counts[page];
    free(counts);
    printf("{\"best_share\": %.4f}\n", (double)served / (double)draw_count);
}

int main(int argc, char **argv)
{
    static const struct command commands[] = {{"huge", 0, ask_for_huge_pages},
                                              {"place", 1, place},
                                              {"run", 1, run},
                                              {"race", 1, race},
                                              {"cycle", 1, set_cycle},
                                              {"best", 0, report_best},
                                              {0}};
    size_t bytes, parts;
    char *mapping;

    if (argc < 5)
        errx(2, "usage: placement MIB PARTS PATTERN SKEW [COMMAND]...");
    bytes = parse_count(argv[1]) * MIB;
    parts = parse_count(argv[2]);
    page_words = page_bytes() / sizeof(*memory);
    page_count = bytes / page_bytes();
    if (parts < 2 || !bytes || bytes % (parts * HUGE_PAGE_BYTES) || page_count >= SECOND)
        errx(2, "there must be two parts or more, each a multiple of 2 MiB, and under 2^31 pages");
    fast_pages = page_count / parts;
    for (size_t i = 0; i < ARRAY_SIZE(patterns); i++)
        if (!strcmp(patterns[i].name, argv[3]))
            pattern = &patterns[i];
    if (!pattern)
        errx(2, "unknown pattern \"%s\"", argv[3]);
    stay_ns = pattern->stay_s * NS_PER_S;
    skew = parse_number(argv[4]);

    mapping = checked(tier_map(bytes + HUGE_PAGE_BYTES));
    memory = (uint64_t *)align_up((uintptr_t)mapping, HUGE_PAGE_BYTES);
    draw_count = page_count * DRAWS_PER_PAGE;
    draws = map_anonymous(draw_count * sizeof(*draws));
    for (size_t i = 0; i < draw_count; i++)
        draws[i] = pattern->draw();
    run_commands(commands, argv + 5);
    return 0;
}
