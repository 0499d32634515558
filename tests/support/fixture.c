#include "support/fixture.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "runtime/fork.h"

/* Less than the time limit of any test that waits, so that the message is seen. */
#define AWAIT_S 60

char *map_text(size_t bytes, uint64_t seed)
{
    char *start = tier_map(bytes);

    assert_non_null(start);
    fill_text(start, bytes, seed);
    return start;
}

size_t pages_in(const char *start, size_t bytes, int tier)
{
    size_t count = 0;

    for (size_t at = 0; at < bytes; at += page_bytes())
        count += tier_where(start + at) == tier;
    return count;
}

uint64_t tier_counter(int tier, const char *name)
{
    char full[48];

    snprintf(full, sizeof(full), "tiers.%d.%s", tier, name);
    return counter(full);
}

void set(const char *name, const char *value)
{
    assert_int_equal(tier_set(name, value), 0);
}

void configure(const char *tiers)
{
    set("policy", "static");
    set("fast", "none");
    set("interval", "10ms");
    set("shadow", "on");
    set("migration", "transactional");
    set("tiers", tiers);
}

void pause_briefly(void)
{
    nanosleep(&(struct timespec){0, 1000000}, NULL);
}

static time_t now_s(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec;
}

time_t await_deadline(void)
{
    return now_s() + AWAIT_S;
}

/* It aborts, because cmocka's own way to fail works only in the first thread of the parent. */
void await_pause(time_t deadline_s, const char *condition, const char *file, int line)
{
    if (now_s() > deadline_s) {
        dprintf(STDERR_FILENO, "%s:%d: still false after %d s: %s\n", file, line, AWAIT_S,
                condition);
        abort();
    }
    pause_briefly();
}

void await_passes(unsigned passes)
{
    uint64_t target = counter("passes") + passes + 1;

    await(counter("passes") >= target);
}

int in_child(int (*function)(void *), void *argument)
{
    pid_t child = fork();
    int status = 0;

    assert_true(child >= 0);
    if (child == 0) {
        fork_settle();
        _exit(function(argument));
    }
    assert_int_equal(waitpid(child, &status, 0), child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}
