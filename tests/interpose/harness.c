#include "harness.h"

#include <fcntl.h>
#include <ftw.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <tier.h>

#define SCENARIO_SECONDS 60

void *managed(size_t bytes)
{
    size_t whole_bytes = (bytes / page_bytes() + 1) * page_bytes();
    void *block =
        getenv("LD_PRELOAD") ? aligned_alloc(page_bytes(), whole_bytes) : tier_map(whole_bytes);

    assert_non_null(block);
    assert_true(tier_where(block) >= 0);
    return block;
}

/* The padding keeps the hold of one argument from covering the next by chance. */
static char *straddling(size_t bytes)
{
    size_t padded_bytes = bytes + 3 * page_bytes();

    return (char *)memset(managed(padded_bytes), 0, padded_bytes) + page_bytes() - sizeof(long);
}

void *cold_copy(const void *data, size_t bytes)
{
    void *copy = memcpy(straddling(bytes), data, bytes);

    make_cold(copy, bytes);
    return copy;
}

void *cold_zeros(size_t bytes)
{
    void *zeros = straddling(bytes);

    make_cold(zeros, bytes);
    return zeros;
}

void *cold_text(size_t bytes, uint64_t seed)
{
    void *text = straddling(bytes);

    fill_text(text, bytes, seed);
    make_cold(text, bytes);
    return text;
}

char *cold_string(const char *string)
{
    return cold_copy(string, strlen(string) + 1);
}

void try_to_evict(const void *start, size_t bytes)
{
    assert_true(tier_move((void *)start, bytes, last_tier()) >= 0);
}

static void *sleeper_main(void *argument)
{
    struct sleeper *sleeper = argument;

    sleeper->tid = gettid();
    return (void *)sleeper->function(sleeper->argument);
}

static void await_sleep(const struct sleeper *sleeper, long number)
{
    char path[64], text[32];

    while (!sleeper->tid)
        sched_yield();
    snprintf(path, sizeof(path), "/proc/self/task/%d/syscall", sleeper->tid);
    for (;; usleep(200)) {
        int fd = open(path, O_RDONLY | O_CLOEXEC);
        char *end;

        memset(text, 0, sizeof(text));
        assert_true(read(fd, text, sizeof(text) - 1) > 0); /* or the call has returned early */
        close(fd);
        if (strtol(text, &end, 10) == number && end != text)
            return;
    }
}

void sleeper_start(struct sleeper *sleeper, long (*function)(void *), void *argument, long number)
{
    *sleeper = (struct sleeper){.function = function, .argument = argument};
    assert_int_equal(pthread_create(&sleeper->thread, NULL, sleeper_main, sleeper), 0);
    await_sleep(sleeper, number);
}

static atomic_bool disturbed;

static void note_disturbance(int number)
{
    (void)number;
    disturbed = true;
}

void sleeper_disturb(struct sleeper *sleeper, long number)
{
    disturbed = false;
    signal(SIGUSR2, note_disturbance);
    assert_int_equal(pthread_kill(sleeper->thread, SIGUSR2), 0);
    while (!disturbed)
        usleep(200);
    await_sleep(sleeper, number);
}

long sleeper_finish(struct sleeper *sleeper)
{
    void *result;

    assert_int_equal(pthread_join(sleeper->thread, &result), 0);
    return (long)result;
}

int outcome_of(pid_t child)
{
    int status;

    assert_true(child > 0);
    assert_int_equal(waitpid(child, &status, __WALL), child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

void skip_scenario(const char *reason)
{
    printf("skipped: %s\n", reason);
    exit(EXIT_SKIP);
}

static char *program;

static void run_in_new_process(void **state)
{
    const struct scenario *scenario = *state;
    char *arguments[] = {program, (char *)scenario->name, NULL};
    pid_t child;
    int outcome;

    assert_int_equal(posix_spawn(&child, program, NULL, NULL, arguments, environ), 0);
    outcome = outcome_of(child);
    if (outcome == EXIT_SKIP)
        skip();
    assert_int_equal(outcome, scenario->outcome);
}

static int run_here(const struct scenario *scenario)
{
    setenv("CMOCKA_TEST_ABORT", "1", 1); /* or a failed assertion would end it in silence */
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    /* In an emulator, every time limit is so many times as long. */
    const char *factor = getenv("TEST_TIME_FACTOR");

    alarm(SCENARIO_SECONDS * (factor ? (unsigned)strtoul(factor, NULL, 10) : 1));
    scenario->function();
    return 0;
}

int run_scenarios(const struct scenario *scenarios, size_t count, char **argv)
{
    struct CMUnitTest *tests;
    int failures;

    for (size_t i = 0; argv[1] && i < count; i++)
        if (strcmp(argv[1], scenarios[i].name) == 0)
            return run_here(&scenarios[i]);
    if (argv[1] || !count)
        return EXIT_FAILURE;
    require_engine();
    program = argv[0];
    tests = calloc(count, sizeof(*tests));
    if (!tests)
        return EXIT_FAILURE;
    for (size_t i = 0; i < count; i++)
        tests[i] = (struct CMUnitTest){scenarios[i].name, run_in_new_process, NULL, NULL,
                                       (void *)&scenarios[i]};
    failures = _cmocka_run_group_tests(program, tests, count, NULL, NULL);
    free(tests);
    return failures;
}

static char scratch[] = "/var/tmp/tier-test-XXXXXX";
static pid_t scratch_owner;

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place)
{
    (void)status;
    (void)type;
    (void)place;
    return remove(path);
}

static void remove_scratch(void)
{
    if (getpid() == scratch_owner)
        nftw(scratch, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

void enter_scratch_directory(void)
{
    assert_non_null(mkdtemp(scratch));
    assert_int_equal(chdir(scratch), 0);
    scratch_owner = getpid();
    atexit(remove_scratch);
}
