/*
 * Holes never make a heap a tenth larger. Each seeded pattern runs twice: once with no page cold,
 * and once with every page made cold before each round and read back after it, which is the worst
 * that a program can do. The kernel counts the frames of all the pages that ever held a block.
 *
 *     bound [FIRST_SEED SEEDS ROUNDS]
 */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include "blocks.h"
#include "support/cpu.h"

#define HEAP_BYTES ((size_t)4 << 20)
#define MAX_BLOCKS (HEAP_BYTES / 64)
#define GROUPS 3

enum pattern {
    RANDOM,        /* a random share of the blocks is replaced */
    OLDEST_FIRST,  /* as when keys expire */
    FEW_SURVIVORS, /* all are replaced but a few, which keep their pages in use */
    ONE_CLASS, /* the size classes take turns, and each might grow by what the heap is allowed */
    ONE_ARENA, /* the same with threads, each of which has its own arena */
    SHIFTING,  /* the new blocks are of another size than the old */
    SHRINKING, /* a class is emptied and another takes its place */
    PATTERNS
};

struct trial {
    enum pattern pattern;
    uint64_t seed;
    bool cold;
};

/* Block i belongs to group i % GROUPS. */
struct world {
    struct trial trial;
    struct block *blocks;
    size_t count, group_bytes[GROUPS];
    uint64_t random;
    unsigned round;
    pthread_barrier_t turn;
    unsigned next_group;
};

static uint64_t first_seed = 1, seeds = 1;
static unsigned rounds = 6;

static size_t random_bytes(uint64_t *random)
{
    size_t base = (size_t)128 << next_random(random) % 4;

    return base + next_random(random) % base;
}

static bool is_replaced(struct world *world, size_t index, unsigned percent)
{
    bool drawn = next_random(&world->random) % 100 < percent;
    bool on_turn = index % GROUPS == world->round % GROUPS;

    switch (world->trial.pattern) {
    case OLDEST_FIRST:
        return index * 4 / world->count == world->round % 4;
    case FEW_SURVIVORS:
        return index / GROUPS % 8 != world->round % 8;
    case ONE_CLASS:
    case ONE_ARENA:
        return on_turn && drawn;
    case SHRINKING:
        return on_turn;
    default:
        return drawn;
    }
}

static void fill_group(struct world *world, unsigned group)
{
    for (size_t index = group; index < world->count; index += GROUPS)
        if (!world->blocks[index].start)
            world->blocks[index] = block_make(world->group_bytes[group], index + world->round);
}

/* One thread at a time works, so that the run repeats exactly. */
static void *fill_own_group(void *argument)
{
    struct world *world = argument;
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    unsigned group;

    pthread_mutex_lock(&mutex);
    group = world->next_group++;
    pthread_mutex_unlock(&mutex);
    for (;;) {
        for (unsigned turn = 0; turn < GROUPS; turn++) {
            pthread_barrier_wait(&world->turn);
            if (turn == group)
                fill_group(world, group);
        }
        pthread_barrier_wait(&world->turn);
    }
    return NULL;
}

static void fill(struct world *world)
{
    for (unsigned turn = 0; turn <= GROUPS; turn++) {
        if (world->trial.pattern == ONE_ARENA)
            pthread_barrier_wait(&world->turn);
        else if (turn < GROUPS)
            fill_group(world, turn);
    }
}

static void start(struct world *world)
{
    size_t sum_bytes = 0;
    pthread_t thread;

    for (unsigned group = 0; group < GROUPS; group++) {
        bool alike = group && world->trial.pattern == ONE_ARENA;

        world->group_bytes[group] = alike ? world->group_bytes[0] : random_bytes(&world->random);
        sum_bytes += world->group_bytes[group];
    }
    world->count = HEAP_BYTES / sum_bytes * GROUPS;
    world->blocks = scratch(world->count * sizeof(*world->blocks));
    pthread_barrier_init(&world->turn, NULL, GROUPS + 1);
    for (unsigned group = 0; world->trial.pattern == ONE_ARENA && group < GROUPS; group++)
        assert_int_equal(pthread_create(&thread, NULL, fill_own_group, world), 0);
    fill(world);
}

static void play_round(struct world *world)
{
    enum pattern pattern = world->trial.pattern;
    /* Many frees in a row make libtier give its holes up, so batches are small or absent. */
    bool batched = pattern == ONE_ARENA || pattern == SHRINKING;
    unsigned percent = 5 + (unsigned)(next_random(&world->random) % (batched ? 10 : 70));
    size_t step = next_random(&world->random) % 2 ? 1 : 100003;

    if (pattern == SHIFTING || pattern == SHRINKING)
        world->group_bytes[world->round % GROUPS] = random_bytes(&world->random);
    for (size_t done = 0; done < world->count; done++) {
        size_t index = done * step % world->count;

        if (!is_replaced(world, index, percent))
            continue;
        block_free(&world->blocks[index]);
        if (!batched)
            world->blocks[index] = block_make(world->group_bytes[index % GROUPS], done);
    }
    fill(world);
}

/* Returns the peak, in pages. */
static size_t run_trial(const void *argument)
{
    const struct trial *trial = argument;
    struct world world = {.trial = *trial, .random = trial->seed * PATTERNS + trial->pattern};
    struct block *seen = scratch(2 * MAX_BLOCKS * sizeof(*seen));
    size_t seen_count = 0, peak = 0;

    start(&world);
    for (; world.round <= rounds; world.round++) {
        struct pages live = pages_of(world.blocks, world.count), all;
        size_t resident;

        for (size_t index = 0; index < world.count; index++)
            assert_true(block_is_intact(world.blocks[index]));
        for (size_t index = 0; index < live.count; index++)
            seen[seen_count++] = (struct block){live.starts[index], 1, 0};
        all = pages_of(seen, seen_count);
        for (seen_count = 0; seen_count < all.count; seen_count++)
            seen[seen_count].start = all.starts[seen_count];
        /* jemalloc purges by the clock. The baseline is that of a run too short for that. */
        resident = trial->cold ? pages_resident(all) : all.count;
        peak = resident > peak ? resident : peak;
        if (trial->cold && world.round < rounds)
            pages_make_cold(live);
        play_round(&world);
        pages_forget(live);
        pages_forget(all);
    }
    return peak;
}

static void no_pattern_takes_a_tenth_more(void **state)
{
    (void)state;
    if (JEMALLOC_PAGE_BYTES > 4096) {
        print_message("skipped: this heap is too small for slabs of 64 KiB pages\n");
        skip();
    }
    for (uint64_t seed = first_seed; seed < first_seed + seeds; seed++) {
        for (enum pattern pattern = 0; pattern < PATTERNS; pattern++) {
            size_t plain = in_child(run_trial, &(struct trial){pattern, seed, false});
            size_t cold = in_child(run_trial, &(struct trial){pattern, seed, true});

            printf("seed %lu, pattern %d: %zu pages against %zu, %.3f\n", (unsigned long)seed,
                   pattern, cold, plain, (double)cold / (double)plain);
            assert_in_range(cold, 1, plain + plain / 10);
        }
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(no_pattern_takes_a_tenth_more)};

    if (argc == 4) {
        first_seed = strtoul(argv[1], NULL, 10);
        seeds = strtoul(argv[2], NULL, 10);
        rounds = (unsigned)strtoul(argv[3], NULL, 10);
    }
    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
