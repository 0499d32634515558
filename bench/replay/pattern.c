#include "replay/pattern.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "replay/machine.h"

#define STRIDE_EPOCHS 8
#define SHIFT_EPOCHS 60
#define SWEEP_PARTS 16
#define ZIPF_EXPONENT 0.99

struct moment {
    size_t pages;
    unsigned epoch;
    uint64_t seed;
    const uint32_t *shuffle; /* of the pages */
};

/* A page's share of the epoch's accesses, to any scale. */
typedef double weight_fn(const struct moment *now, size_t page);

uint32_t *random_order(size_t count, uint64_t *state)
{
    uint32_t *order = must_allocate(count * sizeof(*order));

    for (size_t at = 0; at < count; at++) {
        size_t other = random_next(state) % (at + 1);

        order[at] = order[other];
        order[other] = (uint32_t)at;
    }
    return order;
}

float random_accesses(double mean, uint64_t *state)
{
    double chance;

    if (mean == 0 || mean > 15)
        return (float)mean;
    chance = -expm1(-mean);
    return random_share(state) < chance ? (float)(mean / chance) : 0;
}

/* AMP's LRU-favor: four working sets, used in turn. */
static double lru_favor(const struct moment *now, size_t page)
{
    return page * 4 / now->pages == now->epoch / STRIDE_EPOCHS % 4;
}

/* The pages from `first` on are swept, a sixteenth of them in each epoch. */
static bool is_swept(const struct moment *now, size_t page, size_t first)
{
    return (page - first) * SWEEP_PARTS / (now->pages - first) == now->epoch % SWEEP_PARTS;
}

/* AMP's LFU-favor: each region of the hot half is used in three epochs of four. */
static double lfu_favor(const struct moment *now, size_t page)
{
    uint64_t state = now->seed + ((uint64_t)now->epoch << 32) + page / CHUNK_PAGES;

    if (page < now->pages / 2)
        return random_next(&state) % 4 != 0;
    return is_swept(now, page, now->pages / 2);
}

/* AMP's random-favor. */
static double random_favor(const struct moment *now, size_t page)
{
    (void)now;
    (void)page;
    return 1;
}

static double zipf(const struct moment *now, size_t page)
{
    (void)now;
    return pow((double)page + 1, -ZIPF_EXPONENT);
}

static double zipf_scattered(const struct moment *now, size_t page)
{
    return zipf(now, now->shuffle[page]);
}

/* The heap spans three standard deviations each way. */
static double gaussian(const struct moment *now, size_t page)
{
    double deviations = 6 * ((double)page / (double)now->pages - 0.5);

    return exp(-deviations * deviations / 2);
}

static double scan(const struct moment *now, size_t page)
{
    return page < now->pages * 3 / 8 || is_swept(now, page, now->pages * 3 / 8);
}

/* Three tenths of the heap are hot, and then the next three. */
static double shifting(const struct moment *now, size_t page)
{
    size_t hot_pages = now->pages * 3 / 10;
    size_t first = now->epoch / SHIFT_EPOCHS * hot_pages % now->pages;

    return (page + now->pages - first) % now->pages < hot_pages;
}

static double shifting_scattered(const struct moment *now, size_t page)
{
    return shifting(now, now->shuffle[page]);
}

static const struct pattern {
    const char *name;
    weight_fn *first_half, *second_half;
    bool steady; /* the same in every epoch */
} patterns[] = {
    {"lru-favor", lru_favor, lru_favor, false},
    {"lfu-favor", lfu_favor, lfu_favor, false},
    {"random-favor", random_favor, random_favor, true},
    {"lru+lfu", lru_favor, lfu_favor, false},
    {"lru+random", lru_favor, random_favor, false},
    {"lfu+lru", lfu_favor, lru_favor, false},
    {"lfu+random", lfu_favor, random_favor, false},
    {"random+lru", random_favor, lru_favor, false},
    {"random+lfu", random_favor, lfu_favor, false},
    {"zipf", zipf, zipf, true},
    {"zipf-scattered", zipf_scattered, zipf_scattered, true},
    {"gaussian", gaussian, gaussian, true},
    {"scan", scan, scan, false},
    {"shifting", shifting, shifting, false},
    {"shifting-scattered", shifting_scattered, shifting_scattered, false},
};

const char *pattern_name(unsigned pattern)
{
    return pattern < ARRAY_SIZE(patterns) ? patterns[pattern].name : NULL;
}

static void fill_means(double *means, weight_fn *weight, const struct moment *now, double average)
{
    double total = 0;

    for (size_t page = 0; page < now->pages; page++)
        total += means[page] = weight(now, page);
    for (size_t page = 0; page < now->pages && total > 0; page++)
        means[page] *= average * (double)now->pages / total;
}

static void generate(struct trace *trace, const struct pattern *pattern,
                     const struct trace_shape *shape)
{
    uint64_t state = shape->seed;
    uint32_t *shuffle = random_order(trace->pages, &state);
    double *means = must_allocate(trace->pages * sizeof(*means));
    struct moment now = {.pages = trace->pages, .seed = random_next(&state), .shuffle = shuffle};

    for (; now.epoch < trace->epochs; now.epoch++) {
        weight_fn *weight =
            now.epoch < trace->epochs / 2 ? pattern->first_half : pattern->second_half;

        if (!pattern->steady || !now.epoch)
            fill_means(means, weight, &now, shape->accesses_per_page);
        for (size_t page = 0; page < trace->pages; page++)
            trace->accesses[now.epoch * trace->pages + page] = random_accesses(means[page], &state);
    }
    free(means);
    free(shuffle);
}

bool trace_create(struct trace *trace, const char *pattern, const struct trace_shape *shape)
{
    for (size_t at = 0; at < ARRAY_SIZE(patterns); at++) {
        if (strcmp(patterns[at].name, pattern) != 0)
            continue;
        trace->pages = shape->regions * CHUNK_PAGES;
        trace->epochs = shape->epochs;
        trace->accesses = must_allocate(trace->pages * trace->epochs * sizeof(float));
        generate(trace, &patterns[at], shape);
        return true;
    }
    return false;
}

void trace_destroy(struct trace *trace)
{
    free(trace->accesses);
}
