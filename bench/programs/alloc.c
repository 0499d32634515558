/*
 * The speed of whichever allocator is preloaded.
 *
 *     alloc [COMMAND]...
 *
 *     churn MS        frees random ones of many small blocks, and allocates others of up to 1 KiB
 *     threads N MS    does that in N threads at once, each with blocks of its own
 *     touch MIB       allocates new memory, writes to each page, and keeps it
 */
#include <err.h>
#include <pthread.h>
#include <stdlib.h>

#include "common.h"

#define MAX_THREADS 64
#define LIVE_BLOCKS 4096
#define TOUCH_BLOCK_BYTES (MIB / 16)

struct churner {
    pthread_t thread;
    uint64_t end_ns, pairs;
    char *blocks[LIVE_BLOCKS];
};

static struct churner churners[MAX_THREADS];

static void *churn_until_end(void *argument)
{
    struct churner *churner = argument;
    uint64_t seed = churner->pairs + (uint64_t)(churner - churners), pairs = 0;

    for (; pairs % LIVE_BLOCKS || now_ns() < churner->end_ns; pairs++) {
        uint64_t bits = random_next(&seed);
        char **block = &churner->blocks[bits % LIVE_BLOCKS];

        free(*block);
        *block = checked(malloc(16 + (bits >> 32) % 1009));
        **block = 1;
    }
    churner->pairs = pairs;
    return NULL;
}

static void churn(char **arguments)
{
    uint64_t start_ns = now_ns();

    churners[0].end_ns = start_ns + parse_count(arguments[0]) * NS_PER_MS;
    churn_until_end(&churners[0]);
    report_work(churners[0].pairs, start_ns);
}

static void churn_in_threads(char **arguments)
{
    uint64_t count = parse_count(arguments[0]), start_ns = now_ns(), pairs = 0;

    if (count > MAX_THREADS)
        errx(2, "there can be at most %d threads", MAX_THREADS);
    for (struct churner *churner = churners; churner < churners + count; churner++) {
        churner->end_ns = start_ns + parse_count(arguments[1]) * NS_PER_MS;
        if (pthread_create(&churner->thread, NULL, churn_until_end, churner))
            errx(1, "cannot start a thread");
    }
    for (struct churner *churner = churners; churner < churners + count; churner++) {
        pthread_join(churner->thread, NULL);
        pairs += churner->pairs;
    }
    report_work(pairs, start_ns);
}

static void touch(char **arguments)
{
    static void *volatile kept;
    size_t bytes = parse_count(arguments[0]) * MIB;
    uint64_t start_ns = now_ns();

    for (size_t done = 0; done < bytes; done += TOUCH_BLOCK_BYTES) {
        char *block = checked(malloc(TOUCH_BLOCK_BYTES));

        for (size_t at = 0; at < TOUCH_BLOCK_BYTES; at += page_bytes())
            *(void **)(block + at) = kept;
        kept = block;
    }
    report_work(bytes / page_bytes(), start_ns);
}

int main(int argc, char **argv)
{
    static const struct command commands[] = {
        {"churn", 1, churn}, {"threads", 2, churn_in_threads}, {"touch", 1, touch}, {0}};

    (void)argc;
    run_commands(commands, argv + 1);
    return 0;
}
