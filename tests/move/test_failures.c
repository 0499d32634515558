/*
 * Fails each system call that libtier makes, in turn. A fresh process runs one scenario for each
 * place that calls, and each of its first few calls from there. It must end, with every byte right.
 */
#include <errno.h>
#include <limits.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "background/loop.h"
#include "os/lock.h"
#include "os/sys.h"
#include "os/thread.h"
#include "runtime/fork.h"
#include "runtime/switch.h"
#include "support/fixture.h"
#include "support/kernel.h"
#include "vm/advise.h"
#include "vm/remap.h"
#include "vm/vm.h"

#define BYTES (512 * KIB)
#define MAX_SITES 512
#define SCENARIO_LIMIT_S 60

/* The first calls from one place differ most; later ones repeat them. */
static const unsigned occurrences[] = {1, 2, 3, 5, 9, 17, 33};

/* A place is the caller's address relative to main, and the call's number and request. */
static struct site {
    atomic_long key;
    atomic_uint calls;
} sites[MAX_SITES];

static struct {
    long key;
    unsigned occurrence;
    long error;
} injection;

int main(int argc, char **argv);

static struct site *site_of(long key)
{
    for (struct site *site = sites; site < sites + MAX_SITES; site++) {
        long unused = 0;

        if (atomic_compare_exchange_strong(&site->key, &unused, key) || unused == key)
            return site;
    }
    abort();
}

static long fail_if_due(long number, long request, const void *caller)
{
    long place = labs((const char *)caller - (char *)main);
    long key = place << 20 | number << 8 | (number == SYS_ioctl ? request & 0xff : 0);

    return ++site_of(key)->calls == injection.occurrence && key == injection.key ? injection.error
                                                                                 : 0;
}

/* Before the library's own start. */
__attribute__((constructor(101))) static void read_injection(void)
{
    char *text = getenv("INJECT");

    if (!text)
        return;
    intercept_call = fail_if_due;
    injection.key = strtol(text, &text, 10);
    injection.occurrence = (unsigned)strtoul(text, &text, 10);
    injection.error = strtol(text, &text, 10);
}

#define check(condition)                                                                           \
    do {                                                                                           \
        if (!(condition)) {                                                                        \
            fprintf(stderr, "line %d: %s\n", __LINE__, #condition);                                \
            _exit(1);                                                                              \
        }                                                                                          \
    } while (0)

/* A call made for the program may be the one that fails, and then it has changed nothing. */
#define twice(succeeds) check((succeeds) || (succeeds))

static void move_around(char *memory)
{
    static const int route[] = {SLOW, 0, SLOW, LZ4, ZSTD, 0, ZSTD, SLOW, 0};

    for (size_t step = 0; step < ARRAY_SIZE(route); step++) {
        tier_move(memory, BYTES, route[step]);
        if (route[step] != LZ4)
            check(is_text(memory, BYTES / 2, 1));
        fill_text(memory, BYTES / 4, 1);
    }
    check(is_text(memory, BYTES, 1));
}

static void fork_and_read(char *memory)
{
    pid_t child;
    int status = 1;

    tier_move(memory + BYTES / 4, BYTES - BYTES / 4, ZSTD);
    child = fork();
    if (child == 0) {
        alarm(SCENARIO_LIMIT_S);
        fork_settle();
        tier_move(memory, BYTES / 2, LZ4);
        _exit(!is_text(memory, BYTES, 1));
    }
    check(waitpid(child, &status, 0) == child && status == 0);
}

static char *change_mappings(char *memory)
{
    long moved;

    tier_move(memory, BYTES, ZSTD);
    twice(vm_protect(memory, BYTES / 8, PROT_READ, -1) == 0);
    twice(vm_protect(memory, BYTES / 8, PROT_READ | PROT_WRITE, -1) == 0);
    twice(!sys_failed(moved = vm_remap(memory, BYTES, 8 * BYTES, MREMAP_MAYMOVE, NULL)));
    memory = (char *)moved;
    check(is_text(memory, BYTES, 1));
    tier_move(memory, BYTES, LZ4);
    twice(vm_advise(memory + BYTES / 2, BYTES / 2, MADV_DONTNEED) == 0);
    for (size_t at = BYTES / 2; at < BYTES; at++)
        check(memory[at] == 0);
    fill_text(memory, BYTES, 1);
    return memory;
}

static void let_the_background_work(char *memory)
{
    char error[SETTINGS_ERROR_BYTES];
    uint64_t first = counter("passes");

    tier_set("interval", "1ms");
    tier_set("policy", "nomad");
    tier_set("fast", "256K");
    /* Tiering may have stopped, and with it the passes. */
    while (counter("passes") < first + 8 && runtime_on(error) == 0)
        check(is_text(memory, BYTES, 1));
    runtime_off(error);
    check(is_text(memory, BYTES, 1));
}

static int scenario(void)
{
    unsigned threads;
    char *memory;

    alarm(SCENARIO_LIMIT_S);
    twice(memory = tier_map(BYTES));
    fill_text(memory, BYTES, 1);
    background_start();
    background_await(EVENT_FOREVER);
    threads = thread_own_count();
    move_around(memory);
    /* A thread that started late could have been in an allocator during a fork. */
    check(thread_own_count() <= threads);
    fork_and_read(memory);
    memory = change_mappings(memory);
    let_the_background_work(memory);
    twice(vm_unmap(memory, 8 * BYTES) == 0);
    for (struct site *site = sites; site < sites + MAX_SITES && site->key && !injection.key; site++)
        printf("%ld %u\n", (long)site->key, (unsigned)site->calls);
    if (!injection.key)
        check(counter("shadow_demotions") > 0 && counter("faults") > 0);
    return 0;
}

static char *program;

static FILE *start_scenario(const char *inject)
{
    char command[PATH_MAX + 256];

    snprintf(command, sizeof(command),
             "INJECT='%s' TIER_LOG=off TIER_POLICY=static TIER_TIERS=" TWO_RAM_TIERS
             " exec '%s' scenario",
             inject, program);
    return popen(command, "r"); /* NOLINT(cert-env33-c): the command is our own */
}

static void each_call_may_fail(void **state)
{
    static const int errors[] = {ENOMEM, EPERM, EAGAIN, ENOSYS};
    FILE *listing = start_scenario("");
    unsigned places = 0;
    unsigned runs = 0;
    unsigned failed = 0;
    char line[64];

    (void)state;
    while (fgets(line, sizeof(line), listing)) {
        char *rest;
        long key = strtol(line, &rest, 10);
        unsigned long calls = strtoul(rest, NULL, 10);

        places++;
        for (size_t at = 0; at < ARRAY_SIZE(occurrences) && occurrences[at] <= calls; at++) {
            int status;

            snprintf(line, sizeof(line), "%ld %u %d", key, occurrences[at],
                     -errors[runs++ % ARRAY_SIZE(errors)]);
            status = pclose(start_scenario(line));
            if (status)
                print_error("INJECT='%s' (system call %ld): status %#x\n", line, key >> 8 & 0xfff,
                            status);
            failed += status != 0;
        }
    }
    assert_int_equal(pclose(listing), 0);
    print_message("%u runs over %u places\n", runs, places);
    assert_true(places > 40);
    assert_int_equal(failed, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(each_call_may_fail)};

    if (argc > 1)
        return scenario();
    program = argv[0];
    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
