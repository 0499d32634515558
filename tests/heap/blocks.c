#include "blocks.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <tier.h>

#ifdef WITH_TIER_MALLOC
#define heap_malloc tier_malloc
#define heap_free tier_free
#else
#define heap_malloc malloc
#define heap_free free
#endif

static void *map(size_t bytes, int sharing)
{
    /* libtier does not manage a stack. */
    void *start =
        mmap(NULL, bytes, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS | MAP_STACK, -1, 0);

    assert_true(start != MAP_FAILED);
    return start;
}

void *scratch(size_t bytes)
{
    return map(bytes, MAP_PRIVATE);
}

uint64_t next_random(uint64_t *state)
{
    uint64_t mix = *state += UINT64_C(0x9e3779b97f4a7c15);

    mix = (mix ^ (mix >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    mix = (mix ^ (mix >> 27)) * UINT64_C(0x94d049bb133111eb);
    return mix ^ (mix >> 31);
}

struct block block_make(size_t bytes, uint64_t seed)
{
    struct block block = {heap_malloc(bytes), bytes, seed};

    assert_non_null(block.start);
    fill_text(block.start, bytes, seed);
    return block;
}

struct block *blocks_make(size_t count, size_t bytes)
{
    struct block *blocks = scratch(count * sizeof(*blocks));

    for (size_t index = 0; index < count; index++)
        blocks[index] = block_make(bytes, index);
    return blocks;
}

bool block_is_intact(struct block block)
{
    return !block.start || is_text(block.start, block.bytes, block.seed);
}

void block_free(struct block *block)
{
    heap_free(block->start);
    block->start = NULL;
}

void blocks_free(struct block *blocks, size_t count)
{
    for (size_t index = 0; index < count; index++)
        block_free(&blocks[index]);
}

static int compare_addresses(const void *first, const void *second)
{
    uintptr_t left = *(const uintptr_t *)first, right = *(const uintptr_t *)second;

    return (left > right) - (left < right);
}

/* Address space only. It is enough for any of these tests. */
#define PAGE_LIST_BYTES ((size_t)8 << 20)

struct pages pages_of(const struct block *blocks, size_t count)
{
    const size_t page = page_bytes();
    char **starts = scratch(PAGE_LIST_BYTES);
    size_t listed = 0, kept = 0;

    for (const struct block *block = blocks; block < blocks + count; block++)
        for (char *at = block->start - (uintptr_t)block->start % page;
             block->start && at < block->start + block->bytes; at += page)
            starts[listed++] = at;
    qsort((void *)starts, listed, sizeof(*starts), compare_addresses);
    for (size_t index = 0; index < listed; index++)
        if (!kept || starts[index] != starts[kept - 1])
            starts[kept++] = starts[index];
    return (struct pages){starts, kept};
}

void pages_forget(struct pages pages)
{
    munmap((void *)pages.starts, PAGE_LIST_BYTES);
}

/* The length of the run of neighbours that starts at `first`. */
static size_t run_pages(struct pages pages, size_t first)
{
    const size_t page = page_bytes();
    size_t count = 1;

    while (first + count < pages.count &&
           pages.starts[first + count] == pages.starts[first] + count * page)
        count++;
    return count;
}

size_t pages_resident(struct pages pages)
{
    size_t resident = 0;

    for (size_t first = 0, count; first < pages.count; first += count) {
        count = run_pages(pages, first);
        resident += resident_pages(pages.starts[first], count * page_bytes());
    }
    return resident;
}

void pages_make_cold(struct pages pages)
{
    for (size_t first = 0, count; first < pages.count; first += count) {
        count = run_pages(pages, first);
        make_cold(pages.starts[first], count * page_bytes());
    }
}

size_t in_child(size_t (*function)(const void *), const void *argument)
{
    size_t *shared = map(sizeof(*shared), MAP_SHARED);
    int status = -1;
    size_t result;
    pid_t child;

    fflush(stdout);
    child = fork();
    if (child == 0) {
        /* Otherwise a failure would go on to the next test, in the child. */
        setenv("CMOCKA_TEST_ABORT", "1", 1);
        *shared = function(argument);
        fflush(stdout);
        _exit(0);
    }
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
    result = *shared;
    munmap(shared, sizeof(*shared));
    return result;
}
