/*
 * Plain loads from memory of which only a quarter fits in tier 0.
 *
 *     placement tiered|untiered MIB PATTERN SKEW [COMMAND]...
 *
 *     place               fills the memory, and leaves in tier 0 what was touched first
 *     run MS DELAY_NS     loads words, and charges that delay for each load from outside tier 0
 *     cycle MS            makes a pattern that moves go once round the memory in that time
 *     best                the share of loads that the best quarter of the pages serves
 *
 * Each load's address depends on the load before it, as in a search, so that the program's speed
 * follows the memory's latency. Every word that is loaded is checked.
 */
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common.h"
#include "tier.h"

#define FAST_PARTS 4

/* Pages are drawn beforehand, since drawing one takes longer than a load. */
#define DRAWS_PER_PAGE 64

/*
 * One load in a batch is looked up and stands for all, since a lookup too costs more than a load.
 */
#define BATCH 64

/* Marks a draw whose page moves on with time. */
#define MOVING ((uint32_t)1 << 31)

struct pattern {
    const char *name;
    uint32_t (*draw)(void);
    unsigned stations; /* the moving draws visit this many equal parts of the memory in turn */
    unsigned stay_s;
};

static const struct pattern *pattern;
static bool tiered;
static uint64_t *memory;
static size_t page_count, page_words, draw_count;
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

/* The last fifth of the memory, which starts outside tier 0 and fits in it. */
static uint32_t draw_fitting(void)
{
    return (uint32_t)page_count - 1 - draw_below(page_count / 5);
}

static uint32_t draw_at_station(void)
{
    return draw_below(page_count / pattern->stations) | MOVING;
}

/* A steady hot set, with a sweep beside it that misleads a policy that goes by recency. */
static uint32_t draw_hot_or_swept(void)
{
    return draw_below(4) ? draw_fitting() : draw_at_station();
}

/* Zipf is Nomad's pattern and the Gaussian TierScape's. The last two follow AMP's. */
static const struct pattern patterns[] = {
    {"zipf", draw_zipf, 1, 1},
    {"uniform", draw_uniform, 1, 1},
    {"gaussian", draw_gaussian, 1, 1},
    {"fitting", draw_fitting, 1, 1},
    {"lru-favor", draw_at_station, 4, 10},
    {"lfu-favor", draw_hot_or_swept, 16, 1},
};

static uint64_t word_at(size_t index)
{
    return index * UINT64_C(0x9e3779b97f4a7c15);
}

static void place(char **arguments)
{
    size_t step_words = MIB / sizeof(*memory), words = page_count * page_words;
    uint64_t start_ns = now_ns();

    (void)arguments;
    for (size_t first = 0; first < words; first += step_words) {
        int stayed;

        for (size_t index = first; index < first + step_words; index++)
            memory[index] = word_at(index);
        stayed = tiered ? tier_move(memory + first, MIB, first >= words / FAST_PARTS) : 0;
        if (stayed < 0)
            errx(1, "tier_move: %s", strerror(-stayed));
    }
    report_work(page_count, start_ns);
}

static size_t page_of(uint32_t draw, size_t shift)
{
    return draw & MOVING ? (draw & ~MOVING) + shift : draw;
}

/* A check after each load would tell the compiler the next address, and so break the chain. */
static void load_batch(const uint32_t *batch, size_t shift)
{
    static uint64_t last;
    uint64_t word = last, difference = 0;

    for (unsigned i = 0; i < BATCH; i++) {
        size_t index = page_of(batch[i], shift) * page_words + ((word >> 40) & (page_words - 1));

        word = *(volatile uint64_t *)&memory[index];
        difference |= word ^ word_at(index);
    }
    if (difference)
        errx(1, "a page holds wrong bytes");
    last = word + random_next(&seed);
}

static void run(char **arguments)
{
    static uint64_t earlier_runs_ns;
    static size_t next;
    uint64_t start_ns = now_ns(), end_ns = start_ns + parse_count(arguments[0]) * NS_PER_MS;
    uint64_t batch_delay_ns = parse_count(arguments[1]) * BATCH;
    uint64_t time_ns = start_ns, loads = 0, slow_loads = 0;

    for (; time_ns < end_ns; loads += BATCH, next = (next + BATCH) % draw_count) {
        uint64_t stays = (earlier_runs_ns + time_ns - start_ns) / stay_ns;
        size_t shift = stays % pattern->stations * (page_count / pattern->stations);
        size_t sampled = page_of(draws[next + draw_below(BATCH)], shift);
        bool slow = tiered && tier_where(memory + sampled * page_words) > 0;

        load_batch(draws + next, shift);
        time_ns = now_ns();
        if (slow) {
            slow_loads += BATCH;
            for (uint64_t until_ns = time_ns + batch_delay_ns; time_ns < until_ns;)
                time_ns = now_ns();
        }
    }
    earlier_runs_ns += time_ns - start_ns;
    printf("{\"operations\": %" PRIu64 ", \"slow\": %" PRIu64 ", \"ns\": %" PRIu64 "}\n", loads,
           slow_loads, time_ns - start_ns);
}

static void set_cycle(char **arguments)
{
    stay_ns = parse_count(arguments[0]) * NS_PER_MS / pattern->stations;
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
        counts[page_of(draws[i], 0)]++;
    qsort(counts, page_count, sizeof(*counts), most_first);
    for (size_t page = 0; page < page_count / FAST_PARTS; page++)
        served += counts[page];
    free(counts);
    printf("{\"best_share\": %.4f}\n", (double)served / (double)draw_count);
}

int main(int argc, char **argv)
{
    static const struct command commands[] = {{"place", 0, place},
                                              {"run", 2, run},
                                              {"cycle", 1, set_cycle},
                                              {"best", 0, report_best},
                                              {0}};
    size_t bytes;

    if (argc < 5)
        errx(2, "usage: placement tiered|untiered MIB PATTERN SKEW [COMMAND]...");
    tiered = !strcmp(argv[1], "tiered");
    bytes = parse_count(argv[2]) * MIB;
    page_words = page_bytes() / sizeof(*memory);
    page_count = bytes / page_bytes();
    if (bytes < FAST_PARTS * MIB || page_count >= MOVING)
        errx(2, "the size must be %d MiB or more, and under 2^31 pages", FAST_PARTS);
    for (size_t i = 0; i < ARRAY_SIZE(patterns); i++)
        if (!strcmp(patterns[i].name, argv[3]))
            pattern = &patterns[i];
    if (!pattern)
        errx(2, "unknown pattern \"%s\"", argv[3]);
    stay_ns = pattern->stay_s * NS_PER_S;
    skew = parse_number(argv[4]);

    memory = tiered ? checked(tier_map(bytes)) : map_anonymous(bytes);
    draw_count = page_count * DRAWS_PER_PAGE;
    draws = map_anonymous(draw_count * sizeof(*draws));
    for (size_t i = 0; i < draw_count; i++)
        draws[i] = pattern->draw();
    run_commands(commands, argv + 5);
    return 0;
}
