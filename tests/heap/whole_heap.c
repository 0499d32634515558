/*
 * The program's own malloc gives managed memory. Built three times: over glibc's malloc, over a
 * shared jemalloc, and with jemalloc linked in.
 */
#include <dirent.h>
#include <malloc.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include <tier.h>

#include "support/cold.h"

#ifdef WITH_JEMALLOC
#include <jemalloc/jemalloc.h>
#endif

#define LARGE_BYTES ((size_t)1 << 20)
#define SMALL_BYTES 200
#define THREADS 4

static void assert_tiers(void *block, size_t bytes)
{
    assert_non_null(block);
    fill_text(block, bytes, bytes);
    make_cold(block, bytes);
    assert_true(is_text(block, bytes, bytes));
    free(block);
}

static void every_allocating_call_is_managed(void **state)
{
    void *block = NULL;

    (void)state;
    assert_tiers(malloc(LARGE_BYTES), LARGE_BYTES);
    assert_tiers(calloc(LARGE_BYTES, 1), LARGE_BYTES);
    assert_tiers(realloc(malloc(1), LARGE_BYTES), LARGE_BYTES);
    assert_tiers(reallocarray(NULL, LARGE_BYTES, 1), LARGE_BYTES);
    assert_tiers(aligned_alloc(4 * LARGE_BYTES, LARGE_BYTES), LARGE_BYTES);
    assert_tiers(memalign(64, LARGE_BYTES), LARGE_BYTES);
    assert_tiers(valloc(LARGE_BYTES), LARGE_BYTES);
    assert_int_equal(posix_memalign(&block, 4096, LARGE_BYTES), 0);
    assert_tiers(block, LARGE_BYTES);
}

static void small_blocks_go_cold(void **state)
{
    static char *blocks[5000];
    const size_t count = sizeof(blocks) / sizeof(blocks[0]);
    int tier = last_tier();

    (void)state;
    for (size_t index = 0; index < count; index++) {
        blocks[index] = malloc(SMALL_BYTES);
        fill_text(blocks[index], SMALL_BYTES, index);
    }
    for (size_t index = 0; index < count; index++) {
        assert_int_equal(tier_move(blocks[index], SMALL_BYTES, tier), 0);
        assert_int_equal(resident_pages(blocks[index], SMALL_BYTES), 0);
    }
    for (size_t index = 0; index < count; index++) {
        assert_true(is_text(blocks[index], SMALL_BYTES, index));
        free(blocks[index]);
    }
}

static void text_that_libc_makes_for_the_program_is_managed(void **state)
{
    static char input[100000];
    char *texts[4] = {strdup("copied"), strndup("cut short", 3)};
    size_t capacity = 0;
    FILE *stream;

    (void)state;
    memset(input, 'x', sizeof(input));
    stream = fmemopen(input, sizeof(input), "r");
    assert_int_equal(getline(&texts[2], &capacity, stream), sizeof(input));
    fclose(stream);
    assert_int_equal(asprintf(&texts[3], "%d", 42), 2);
    for (size_t index = 0; index < 4; index++) {
        assert_true(tier_where(texts[index]) >= 0);
        free(texts[index]);
    }
}

static void calloc_clears_a_block_that_was_cold(void **state)
{
    (void)state;
    for (size_t bytes = 8192; bytes <= 64 * LARGE_BYTES; bytes *= 2) {
        size_t used_bytes = bytes < LARGE_BYTES ? bytes : LARGE_BYTES;
        char *block = malloc(bytes);

        fill_text(block, used_bytes, 1);
        make_cold(block, used_bytes);
        free(block);
        block = calloc(bytes, 1);
        assert_true(block[0] == 0 && memcmp(block, block + 1, used_bytes - 1) == 0);
        free(block);
    }
}

static void realloc_carries_cold_bytes(void **state)
{
    char *block = malloc(LARGE_BYTES);

    (void)state;
    fill_text(block, LARGE_BYTES, 2);
    for (size_t bytes = 2 * LARGE_BYTES; bytes <= 128 * LARGE_BYTES; bytes *= 4) {
        char *grown;

        make_cold(block, LARGE_BYTES);
        grown = realloc(block, bytes);
        assert_non_null(grown);
        assert_true(is_text(grown, LARGE_BYTES, 2));
        block = grown;
    }
    free(block);
}

#if defined(WITH_JEMALLOC) && !defined(OWN_MALLOC)
static void what_libc_hands_out_is_the_programs_allocators(void **state)
{
    char *blocks[] = {realpath("/proc/..", NULL), getcwd(NULL, 0), strdup("/")};

    (void)state;
    for (size_t at = 0; at < sizeof(blocks) / sizeof(blocks[0]); at++) {
        assert_true(sallocx(blocks[at], 0) > strlen(blocks[at]));
        dallocx(blocks[at], 0);
    }
    mallctl("thread.tcache.flush", NULL, NULL, NULL, 0);
}

static extent_hooks_t *usual_hooks;
static void *freed_in_hook;

static void *allocate_extent(extent_hooks_t *hooks, void *at, size_t bytes, size_t alignment,
                             bool *zero, bool *commit, unsigned arena)
{
    (void)hooks, (void)arena;
    free(freed_in_hook);
    freed_in_hook = NULL;
    return usual_hooks->alloc(usual_hooks, at, bytes, alignment, zero, commit, 0);
}

/* jemalloc calls the hook with the lock of mallctl taken. */
static void a_cold_block_is_freed_in_an_extent_hook(void **state)
{
    static extent_hooks_t hooks = {.alloc = allocate_extent};
    extent_hooks_t *given = &hooks;
    size_t length = sizeof(void *);
    unsigned arena;

    (void)state;
    assert_int_equal(mallctl("arena.0.extent_hooks", (void *)&usual_hooks, &length, NULL, 0), 0);
    freed_in_hook = memset(malloc(2048), 1, 2048);
    make_cold(freed_in_hook, 2048);
    length = sizeof(arena);
    assert_int_equal(mallctl("arenas.create", &arena, &length, (void *)&given, sizeof(void *)), 0);
    assert_null(freed_in_hook);
}
#endif

#ifndef OWN_MALLOC
static void blocks_of_libc_are_not_managed(void **state)
{
    DIR *directory = opendir("/");
    char *path = realpath("/proc/..", NULL);
    char *grown;

    (void)state;
    assert_true(tier_where(directory) < 0);
    assert_true(tier_where(path) < 0);
    assert_true(malloc_usable_size(path) >= sizeof("/"));
    grown = realloc(path, LARGE_BYTES);
    assert_string_equal(grown, "/");
    free(grown);
    closedir(directory);

    /* Nor does one come back from a cache as the program's. */
    for (size_t bytes = 8; bytes < 65536; bytes += bytes / 8) {
        void *block = malloc(bytes);

        assert_true(tier_where(block) >= 0);
        free(block);
    }
}
#endif

#ifdef WITH_JEMALLOC
static void jemalloc_stays_in_charge(void **state)
{
    uint64_t before = 0, after = 0;
    size_t bytes = sizeof(before);
    void *block;

    (void)state;
    assert_int_equal(mallctl("thread.allocated", &before, &bytes, NULL, 0), 0);
    block = malloc(100000);
    assert_int_equal(mallctl("thread.allocated", &after, &bytes, NULL, 0), 0);
    assert_int_equal(after - before, nallocx(100000, 0));
    assert_int_equal(malloc_usable_size(block), nallocx(100000, 0));
    sdallocx(block, 100000, 0);
}
#endif

static atomic_bool stop;

static void *allocate_once(void *seed)
{
    size_t bytes = 16 << ((uintptr_t)seed % 22);
    char *block = malloc(bytes);

    if (!block)
        abort();
#ifndef OWN_MALLOC /* which may give a thread the arena that it grew for one of libtier's */
    if (tier_where(block) < 0)
        abort();
#endif
    block[bytes - 1] = 1;
    free(block);
    free(realpath("/", NULL));
    return NULL;
}

static void *start_short_threads(void *unused)
{
    for (uintptr_t round = 0; !stop; round++) {
        pthread_t thread;

        if (pthread_create(&thread, NULL, allocate_once, (void *)round) == 0)
            pthread_join(thread, NULL);
    }
    return unused;
}

static void fork_while_threads_allocate(void **state)
{
    pthread_t threads[THREADS];

    (void)state;
    for (size_t index = 0; index < THREADS; index++)
        assert_int_equal(pthread_create(&threads[index], NULL, start_short_threads, NULL), 0);
    for (uintptr_t round = 0; round < 40; round++) {
        pid_t child = fork();
        int status = -1;

        if (child == 0) {
            allocate_once((void *)round);
            tier_free(tier_malloc(LARGE_BYTES));
            _exit(0);
        }
        assert_int_equal(waitpid(child, &status, 0), child);
        assert_int_equal(status, 0);
    }
    stop = true;
    for (size_t index = 0; index < THREADS; index++)
        pthread_join(threads[index], NULL);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
#ifndef OWN_MALLOC
        /* First, so that the forks also meet new arenas and the start of libtier's threads. */
        cmocka_unit_test(fork_while_threads_allocate),
#endif
        cmocka_unit_test(every_allocating_call_is_managed),
        cmocka_unit_test(small_blocks_go_cold),
        cmocka_unit_test(calloc_clears_a_block_that_was_cold),
        cmocka_unit_test(realloc_carries_cold_bytes),
        /* Late: where libc uses the program's malloc, the pages that it was given stay pinned. */
        cmocka_unit_test(text_that_libc_makes_for_the_program_is_managed),
#ifdef OWN_MALLOC
        cmocka_unit_test(fork_while_threads_allocate),
#else
        cmocka_unit_test(blocks_of_libc_are_not_managed),
#endif
#ifdef WITH_JEMALLOC
        cmocka_unit_test(jemalloc_stays_in_charge),
#endif
#if defined(WITH_JEMALLOC) && !defined(OWN_MALLOC)
        cmocka_unit_test(what_libc_hands_out_is_the_programs_allocators),
        cmocka_unit_test(a_cold_block_is_freed_in_an_extent_hook),
#endif
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
