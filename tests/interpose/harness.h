/* What the tests of the wrappers share. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <sys/types.h>

#include "support/cold.h"

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

/* Several pages, and no whole number of them. */
#define DATA_BYTES 20000

/* Managed, page-aligned and never freed: from malloc when libtier is preloaded. */
void *managed(size_t bytes);

/* Each of these lies in cold pages of its own, and across a page boundary. */
void *cold_copy(const void *data, size_t bytes);
void *cold_zeros(size_t bytes);
void *cold_text(size_t bytes, uint64_t seed);
char *cold_string(const char *string);
#define COLD(type, ...) ((type *)cold_copy(&(type){__VA_ARGS__}, sizeof(type)))

/* Evicts as much of the range as libtier will let go. */
void try_to_evict(const void *start, size_t bytes);

/* A thread that is to block in a system call. */
struct sleeper {
    pthread_t thread;
    atomic_int tid;
    long (*function)(void *);
    void *argument;
};

/* Returns once the thread sleeps in system call `number`, perhaps still in a fault there. */
void sleeper_start(struct sleeper *sleeper, long (*function)(void *), void *argument, long number);

/* Makes the kernel restart the call, and so read its arguments again. */
void sleeper_disturb(struct sleeper *sleeper, long number);
long sleeper_finish(struct sleeper *sleeper);

/* Waits for a child. Returns its exit code, or minus the signal that ended it. */
int outcome_of(pid_t child);

/* A small program, run in a new process, with the exact outcome that it must have. */
struct scenario {
    const char *name;
    void (*function)(void);
    int outcome;
};

/* clang-format off */
#define SCENARIO(function) {#function, function, 0}
#define FATAL_SCENARIO(function, signal) {#function, function, -(signal)}
/* clang-format on */

/* All of main(): runs the scenario that argv[1] names, or else each in turn. */
int run_scenarios(const struct scenario *scenarios, size_t count, char **argv);

/* Ends a scenario as skipped. */
_Noreturn void skip_scenario(const char *reason);

/* Moves into a new directory that is removed at exit. */
void enter_scratch_directory(void);
