/* What glibc's malloc does for a program, the one that replaces it does too. */
#include <limits.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/sysinfo.h>

#include <tier.h>

#include "../interpose/harness.h"
#include "support/cpu.h"

#define MIB ((size_t)1 << 20)

static void *early_block;

static void allocate_early(void)
{
    early_block = malloc(1);
}

__attribute__((section(".preinit_array"), used)) static void (*const early)(void) = allocate_early;

static void a_malloc_before_any_constructor_leaves_the_heap_tiered(void)
{
    assert_non_null(early_block);
    assert_true(is_text(cold_text(MIB, 1), MIB, 1));
}

static void a_block_of_nearly_all_memory_is_granted(void)
{
    struct sysinfo machine;

    assert_int_equal(sysinfo(&machine), 0);
    for (size_t percent = 80; percent < 100; percent += 3) {
        size_t bytes = machine.totalram * machine.mem_unit / 100 * percent;
        void *block = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

        if (block == MAP_FAILED)
            skip_scenario("the kernel itself refuses that much");
        munmap(block, bytes);
        block = malloc(bytes);
        assert_true(tier_where(block) >= 0);
        free(block);
    }
}

static void a_growing_block_is_never_there_twice(void)
{
    struct rusage usage;
    char *block = NULL;
    size_t bytes = 0;

    for (size_t next = MIB; next < 300 * MIB; bytes = next, next += next / 3) {
        block = realloc(block, next);
        assert_non_null(block);
        assert_true(malloc_usable_size(block) >= next);
        memset(block + bytes, 1, next - bytes);
    }
    assert_int_equal(getrusage(RUSAGE_SELF, &usage), 0);
    assert_in_range((size_t)usage.ru_maxrss * 1024, bytes, bytes + 32 * MIB);
    assert_null(memchr(block, 0, bytes));
    free(block);
}

static void the_statistics_are_true_and_a_trim_gives_memory_back(void)
{
    static void *blocks[20000];
    const size_t small_bytes = COUNT(blocks) * 4096;
    size_t rss_before = rss_bytes(), length = 0, left_bytes = small_bytes;
    struct mallinfo2 before = mallinfo2(), full;
    void *large = malloc(64 * MIB);
    char *report = NULL, wanted[64];
    FILE *stream = open_memstream(&report, &length);

    for (size_t at = 0; at < COUNT(blocks); at++)
        blocks[at] = memset(malloc(4096), 1, 4096);
    full = mallinfo2();
    assert_in_range(full.uordblks - before.uordblks, small_bytes, small_bytes + MIB);
    assert_int_equal(full.hblkhd - before.hblkhd, 64 * MIB);
    assert_int_equal(full.arena, full.uordblks + full.fordblks);
    assert_int_equal(malloc_info(0, stream) | fclose(stream), 0);
    snprintf(wanted, sizeof(wanted), "type=\"mmap\" count=\"1\" size=\"%zu\"", 64 * MIB);
    assert_non_null(strstr(report, wanted));

    /* Every other slab, so that the free pages do not form a run that is purged at once. */
    for (size_t at = 0; at < COUNT(blocks); at++)
        if ((uintptr_t)blocks[at] / JEMALLOC_PAGE_BYTES % 2) {
            free(blocks[at]);
            left_bytes -= 4096;
        }
    free(large);
    assert_int_equal(malloc_trim(0), 1);
    assert_true(rss_bytes() < rss_before + left_bytes + 12 * MIB);
    assert_in_range(left_bytes, small_bytes / 4, small_bytes / 4 * 3);
    assert_in_range(mallinfo2().uordblks - before.uordblks, left_bytes, left_bytes + MIB);
}

static void *allocate_once(void *result)
{
    *(void **)result = malloc(1000);
    return NULL;
}

static void the_first_malloc_is_on_the_smallest_stack(void)
{
    pthread_attr_t attributes;
    pthread_t thread;
    void *block = NULL;

    pthread_attr_init(&attributes);
    assert_int_equal(pthread_attr_setstacksize(&attributes, PTHREAD_STACK_MIN), 0);
    assert_int_equal(pthread_create(&thread, &attributes, allocate_once, (void *)&block), 0);
    assert_int_equal(pthread_join(thread, NULL), 0);
    assert_true(tier_where(block) >= 0);
}

static pthread_barrier_t no_room_left;

static void *allocate_without_room(void *unused)
{
    pthread_barrier_wait(&no_room_left);
    for (size_t bytes = 1; bytes < MIB; bytes *= 3)
        free(malloc(bytes));
    return unused;
}

static void the_first_malloc_of_a_thread_finds_no_address_space(void)
{
    pthread_t threads[12];

    assert_non_null(managed(1));
    pthread_barrier_init(&no_room_left, NULL, COUNT(threads) + 1);
    for (size_t at = 0; at < COUNT(threads); at++)
        assert_int_equal(pthread_create(&threads[at], NULL, allocate_without_room, NULL), 0);
    assert_int_equal(setrlimit(RLIMIT_AS, &(struct rlimit){1, 1}), 0);
    pthread_barrier_wait(&no_room_left);
    for (size_t at = 0; at < COUNT(threads); at++)
        assert_int_equal(pthread_join(threads[at], NULL), 0);
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(a_malloc_before_any_constructor_leaves_the_heap_tiered),
        SCENARIO(a_block_of_nearly_all_memory_is_granted),
        SCENARIO(a_growing_block_is_never_there_twice),
        SCENARIO(the_statistics_are_true_and_a_trim_gives_memory_back),
        SCENARIO(the_first_malloc_is_on_the_smallest_stack),
        SCENARIO(the_first_malloc_of_a_thread_finds_no_address_space),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
