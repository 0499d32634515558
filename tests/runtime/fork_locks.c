/* The locks of this program's allocator, which nobody prepares for a fork. */
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <tier.h>

#include "interpose/harness.h"

#define HEAP_BYTES (16UL << 20)
#define HEADER_BYTES 16

/* Ample for a fork that does not wait to get in first. One that waits passes at any length. */
#define LINGER_US 200000

static _Alignas(HEADER_BYTES) char heap[HEAP_BYTES];
static size_t used_bytes;
static atomic_bool locked, lingering;

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */
void *malloc(size_t bytes)
{
    char *block = NULL;

    while (atomic_exchange(&locked, true))
        sched_yield();
    if (gettid() != getpid() && !atomic_exchange(&lingering, true))
        usleep(LINGER_US);
    if (bytes < HEAP_BYTES / 2 && used_bytes < HEAP_BYTES / 4) {
        block = heap + used_bytes + HEADER_BYTES;
        ((size_t *)block)[-1] = bytes;
        used_bytes += (bytes / HEADER_BYTES + 2) * HEADER_BYTES;
    }
    locked = false;
    return block;
}

void free(void *block)
{
    (void)block;
}

/* No block is used twice, so each is still zero. */
void *calloc(size_t count, size_t bytes)
{
    return malloc(count * bytes);
}

void *realloc(void *block, size_t bytes)
{
    size_t old_bytes = block ? ((size_t *)block)[-1] : 0;
    void *grown = malloc(bytes);

    return grown && block ? memcpy(grown, block, old_bytes < bytes ? old_bytes : bytes) : grown;
}
/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */

static void exit_with_lock_state(void)
{
    _exit(locked);
}

/* A child starts our threads without waiting for them, and the first of them starts the others. */
static void fork_while_our_threads_start(pid_t (*way)(void))
{
    pid_t child;

    cold_text(DATA_BYTES, 1);
    lingering = false;
    child = fork();
    if (child == 0) {
        while (!lingering)
            sched_yield();
        /* The handler runs before the new child starts threads of its own. */
        pthread_atfork(NULL, NULL, exit_with_lock_state);
        child = way();
        if (child == 0)
            exit_with_lock_state();
        _exit(outcome_of(child));
    }
    assert_int_equal(outcome_of(child), 0);
}

static void by_fork(void)
{
    fork_while_our_threads_start(fork);
}

static void by_fork_without_handlers(void)
{
    fork_while_our_threads_start(_Fork);
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(by_fork),
        SCENARIO(by_fork_without_handlers),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
