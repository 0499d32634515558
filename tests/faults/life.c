/*
 * life PAGES [FILLER_PAGES]
 *
 * A short, complete life under libtier: load, demote, miss, discard, remap, fork, unmap and off.
 * It checks every byte at each step. A call of its own may fail, as it may without libtier, and
 * then it goes on without that step. Where no failure is planned, each step must work, and demoted
 * pages must leave memory by the kernel's account.
 *
 * Filler pages hold one repeated byte. They cost little time, and make the heap large enough for a
 * dictionary.
 */
#include <err.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <tier.h>
#include <unistd.h>

#include "inject.h"
#include "support/cold.h"

#define MAX_PAGES 1024
#define BLOCK_BYTES 20000
#define ZEROS 0

static bool failure_is_planned;
static size_t page;

/* What each page should hold: the seed of its text, or ZEROS. */
static uint64_t seeds[MAX_PAGES];
static char *memory;
static size_t pages;

static bool worked(bool success, const char *step)
{
    if (!success && !failure_is_planned)
        errx(EXIT_FAILURE, "%s did not work, though no call failed", step);
    return success;
}

static char *map_pages(size_t count)
{
    /* The second try is for a failure that does not last. */
    for (int tries = 0; tries < 2; tries++) {
        char *start =
            mmap(NULL, count * page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

        if (worked(start != MAP_FAILED, "mmap"))
            return start;
    }
    return NULL;
}

static void write_page(size_t index)
{
    static uint64_t last_seed;

    seeds[index] = ++last_seed;
    fill_text(memory + index * page, page, seeds[index]);
}

static void check_page(size_t index, const char *step)
{
    const char *start = memory + index * page;

    if (seeds[index] == ZEROS ? start[0] || memcmp(start, start + 1, page - 1) != 0
                              : !is_text(start, page, seeds[index]))
        errx(EXIT_FAILURE, "WRONG BYTES in page %zu after %s", index, step);
}

/* Some pages singly and out of order, and then all in order, which reads ahead. */
static void check_all(const char *step)
{
    for (size_t index = 1; index < pages; index += 7)
        check_page(index, step);
    for (size_t index = 0; index < pages; index++)
        check_page(index, step);
}

/* The second half goes on to the last tier. */
static void demote(void)
{
    const size_t half = pages / 2;

    if (!pages)
        return;
    tier_move(memory, pages * page, 1);
    tier_move(memory + half * page, (pages - half) * page, last_tier());
    if (!failure_is_planned)
        worked(resident_pages(memory, pages * page) == 0, "the demotion");
}

static void *write_some(void *unused)
{
    for (size_t index = 0; index < pages; index += 5)
        write_page(index);
    return unused;
}

static void miss_in_a_thread(void)
{
    pthread_t thread;

    if (worked(pthread_create(&thread, NULL, write_some, NULL) == 0, "pthread_create"))
        pthread_join(thread, NULL);
}

/* Copies one demoted page to another through the kernel, which has no excuse to refuse. */
static void miss_in_system_calls(void)
{
    int ends[2];

    if (pipe(ends) != 0 || write(ends[1], memory + 2 * page, page) != (ssize_t)page ||
        read(ends[0], memory + 3 * page, page) != (ssize_t)page)
        err(EXIT_FAILURE, "a system call on a demoted page");
    seeds[3] = seeds[2];
    close(ends[0]);
    close(ends[1]);
}

/* After a failed discard, either content would be right. */
static void discard(size_t first, size_t count)
{
    bool done = worked(madvise(memory + first * page, count * page, MADV_DONTNEED) == 0, "madvise");

    for (size_t index = first; index < first + count; index++) {
        seeds[index] = ZEROS;
        if (!done)
            write_page(index);
    }
}

static void remap(void)
{
    char *target = map_pages(pages);

    if (target && worked(mremap(memory, pages * page, pages * page, MREMAP_MAYMOVE | MREMAP_FIXED,
                                target) == target,
                         "mremap"))
        memory = target;
}

static void live_in_a_child(void)
{
    pid_t child = fork();
    int status = 0;

    if (child == 0) {
        check_all("the fork, in the child");
        write_some(NULL);
        demote();
        check_all("a demotion in the child");
        _exit(EXIT_SUCCESS);
    }
    if (child < 0 || waitpid(child, &status, 0) != child)
        err(EXIT_FAILURE, "fork");
    if (WIFSIGNALED(status))
        raise(WTERMSIG(status));
    if (status)
        exit(EXIT_FAILURE);
}

static void unmap_the_end(void)
{
    size_t count = pages / 4;

    pages -= count;
    worked(munmap(memory + pages * page, count * page) == 0, "munmap");
}

static void live(void)
{
    for (size_t index = 0; index < pages; index++)
        write_page(index);
    demote();
    miss_in_system_calls();
    check_all("the first demotion");
    write_some(NULL);
    demote();
    miss_in_a_thread();
    discard(6, 3);
    remap();
    live_in_a_child();
    check_all("the fork");
    for (size_t index = 6; index < 9; index++)
        write_page(index);
    demote();
    unmap_the_end();
    worked(inject_turn_off() == 0, "turning off");
    check_all("turning off");
}

int main(int argc, char **argv)
{
    size_t filler_pages = argc > 2 ? strtoul(argv[2], NULL, 10) : 0;
    char *block, *filler;

    pages = argc > 1 ? strtoul(argv[1], NULL, 10) : 0;
    if (pages < 16 || pages > MAX_PAGES)
        errx(EXIT_FAILURE, "usage: life PAGES [FILLER_PAGES], with 16 to %d pages", MAX_PAGES);
    failure_is_planned = getenv("FAULT_SITE");
    if (!failure_is_planned)
        require_engine();
    page = page_bytes();
    filler = filler_pages ? map_pages(filler_pages) : NULL;
    if (filler) {
        memset(filler, 1, filler_pages * page);
        tier_move(filler, filler_pages * page, 0);
    }
    block = malloc(BLOCK_BYTES);
    if (worked(block, "malloc")) {
        fill_text(block, BLOCK_BYTES, 1);
        tier_move(block, BLOCK_BYTES, 1);
    }
    memory = map_pages(pages);
    if (memory)
        live();
    if (block && !is_text(block, BLOCK_BYTES, 1))
        errx(EXIT_FAILURE, "WRONG BYTES in the block from malloc");
    free(block);
    return EXIT_SUCCESS;
}
