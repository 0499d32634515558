/*
 * `auto` over compressed tiers, in the running library. Time is counted in passes, so a loaded
 * machine only makes the tests slower. Each needs a process of its own: checking a heap's bytes is
 * a sweep, and `auto` rightly keeps pages back from a program that has swept before.
 */
#include <stdio.h>
#include <string.h>
#include <tier.h>
#include <unistd.h>

#include "support/cold.h"

#define HEAP_PAGES ((size_t)16384)
#define HEAP_BYTES (HEAP_PAGES * page_bytes())
#define MOST_PASSES 1000
#define POLL_US 1000
#define HOT_STRIDE 16
#define VALUE_BYTES 256

typedef void reader(const char *heap);

static void read_nothing(const char *heap)
{
    (void)heap;
}

static void read_all(const char *heap)
{
    for (size_t page = 0; page < HEAP_PAGES; page++)
        (void)*(const volatile char *)(heap + page * page_bytes());
}

static void load_hot(const char *heap)
{
    for (size_t page = 0; page < HEAP_PAGES; page += HOT_STRIDE)
        (void)*(const volatile char *)(heap + page * page_bytes());
}

static void copy_hot(const char *heap)
{
    void *(*volatile copy)(void *, const void *, size_t) = memcpy;
    char value[VALUE_BYTES];

    for (size_t page = 0; page < HEAP_PAGES; page += HOT_STRIDE)
        copy(value, heap + page * page_bytes(), sizeof(value));
}

static void run_passes(const char *heap, reader *use, unsigned passes)
{
    for (uint64_t last = counter("passes") + passes; counter("passes") < last; usleep(POLL_US))
        use(heap);
}

static char *shrunken_heap(reader *use)
{
    char *heap = tier_map(HEAP_BYTES);

    assert_non_null(heap);
    fill_text(heap, HEAP_BYTES, 1);
    for (unsigned pass = 0; resident_pages(heap, HEAP_BYTES) > HEAP_PAGES / 8; pass++) {
        assert_true(pass < MOST_PASSES);
        run_passes(heap, use, 1);
    }
    print_message("shrunk at pass %lu\n", counter("passes"));
    return heap;
}

static void release(char *heap)
{
    assert_true(is_text(heap, HEAP_BYTES, 1));
    assert_int_equal(tier_unmap(heap, HEAP_BYTES), 0);
}

static void a_sweep_leaves_the_heap_compressed(void **state)
{
    char *heap = shrunken_heap(read_nothing);

    (void)state;
    read_all(heap);
    run_passes(heap, read_nothing, 3);
    assert_in_range(resident_pages(heap, HEAP_BYTES), 0, HEAP_PAGES / 2);
    release(heap);
}

static void a_working_set_is_not_taken_for_a_sweep(void **state)
{
    char *heap = shrunken_heap(read_nothing);

    (void)state;
    for (unsigned round = 0; round < 4; round++)
        read_all(heap);
    run_passes(heap, read_all, 3);
    assert_in_range(resident_pages(heap, HEAP_BYTES), HEAP_PAGES * 3 / 4, HEAP_PAGES);
    release(heap);
}

/* The heap is left in place, and is checked only once both have shrunk. */
static uint64_t faults_to_shrink(reader *use, char **heap)
{
    uint64_t before = counter("faults");

    *heap = shrunken_heap(use);
    return counter("faults") - before;
}

static void samples_find_hot_pages_without_faults(void **state)
{
    char *copied, *loaded;
    uint64_t sampled = faults_to_shrink(copy_hot, &copied);
    uint64_t unsampled = faults_to_shrink(load_hot, &loaded);

    (void)state;
    print_message("%lu faults with samples, %lu without\n", sampled, unsampled);
    assert_true(sampled < unsampled / 4);
    release(copied);
    release(loaded);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        {.name = "samples", samples_find_hot_pages_without_faults},
        {.name = "sweep", a_sweep_leaves_the_heap_compressed},
        {.name = "working-set", a_working_set_is_not_taken_for_a_sweep},
    };

    for (size_t at = 0; argc == 2 && at < sizeof(tests) / sizeof(*tests); at++) {
        const struct CMUnitTest chosen[] = {tests[at]};

        if (strcmp(argv[1], tests[at].name) == 0) {
            require_engine();
            return cmocka_run_group_tests(chosen, NULL, NULL);
        }
    }
    fputs("usage: live-auto samples|sweep|working-set\n", stderr);
    return 2;
}
