/*
 * The speed of whichever allocator is preloaded.
 *
 *     alloc [COMMAND]...
 *
 *     churn MS     frees random ones of many small blocks and allocates others, of 16 to 1024 bytes
 *     touch MIB    allocates new memory and writes to each page. It is kept, so that the next is
 * new
 */
#include <stdlib.h>

#include "common.h"

#define LIVE_BLOCKS 4096
#define TOUCH_BLOCK_BYTES (MIB / 16)

static uint64_t seed = 1;

static void churn(char **arguments)
{
    static char *blocks[LIVE_BLOCKS];
    uint64_t start_ns = now_ns(), end_ns = start_ns + parse_count(arguments[0]) * NS_PER_MS;
    uint64_t pairs = 0;

    for (; pairs % LIVE_BLOCKS || now_ns() < end_ns; pairs++) {
        uint64_t bits = random_next(&seed);
        char **block = &blocks[bits % LIVE_BLOCKS];

        free(*block);
        *block = checked(malloc(16 + (bits >> 32) % 1009));
        **block = 1;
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
    static const struct command commands[] = {{"churn", 1, churn}, {"touch", 1, touch}, {0}};

    (void)argc;
    run_commands(commands, argv + 1);
    return 0;
}
