/* The calls that the kernel grants only to a process with a single thread. */
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <tier.h>

#include "interpose/harness.h"
#include "support/cpu.h"

/* Enough to have a dictionary trained, and so to start every kind of thread. */
#define LARGE_BYTES (24UL << 20)
#define TEXT_BYTES (256UL << 10)

static char *text;

static void require_namespaces(int kinds)
{
    pid_t child = (pid_t)syscall(SYS_clone, kinds | SIGCHLD, NULL, NULL, NULL, NULL);

    if (child == 0)
        _exit(0);
    if (child < 0)
        skip_scenario("this process may not make such namespaces");
    assert_int_equal(outcome_of(child), 0);
}

static void assert_still_tiering(void)
{
    assert_true(is_text(text, TEXT_BYTES, 1));
    make_cold(text, TEXT_BYTES);
    assert_true(is_text(text, TEXT_BYTES, 1));
}

static void *nothing(void *unused)
{
    return unused;
}

static void in_the_child_of_a_small_program(void)
{
    pthread_t thread;
    pid_t child;

    require_namespaces(CLONE_NEWUSER);
    managed(1);
    assert_int_equal(pthread_create(&thread, NULL, nothing, NULL), 0);
    assert_int_equal(pthread_join(thread, NULL), 0);
    child = fork();
    if (child == 0)
        _exit(unshare(CLONE_NEWUSER) != 0);
    assert_int_equal(outcome_of(child), 0);
}

static void in_children_with_cold_memory(void)
{
    pid_t (*const ways[])(void) = {fork, _Fork};

    require_namespaces(CLONE_NEWUSER);
    text = cold_text(TEXT_BYTES, 1);
    for (size_t i = 0; i < COUNT(ways); i++) {
        pid_t child = ways[i]();

        if (child == 0)
            _exit(syscall(SYS_unshare, CLONE_NEWUSER) != 0 || !is_text(text, TEXT_BYTES, 1));
        assert_int_equal(outcome_of(child), 0);
    }
}

static void in_a_vfork_child(void)
{
    pid_t child;

    require_namespaces(CLONE_NEWUSER);
    text = cold_text(TEXT_BYTES, 1);
    /* NOLINTBEGIN(clang-analyzer-*) */
    child = vfork();
    if (child == 0)
        _exit(unshare(CLONE_NEWUSER) != 0 || !is_text(text, TEXT_BYTES, 1));
    /* NOLINTEND(clang-analyzer-*) */
    assert_int_equal(outcome_of(child), 0);
    assert_still_tiering();
}

static void in_the_middle_of_a_load(void)
{
    char *large = managed(LARGE_BYTES);

    require_namespaces(CLONE_NEWUSER);
    assert_int_equal(tier_set("fast", "4M"), 0);
    text = cold_text(TEXT_BYTES, 1);
    fill_text(large, LARGE_BYTES, 2);
    assert_int_equal(unshare(CLONE_NEWUSER), 0);
    assert_true(is_text(large, LARGE_BYTES, 2));
    while (resident_pages(large, LARGE_BYTES) > LARGE_BYTES / page_bytes() / 2)
        usleep(1000);
    assert_true(is_text(large, LARGE_BYTES, 2));
}

static void entering_a_mount_namespace(void)
{
    int mounts = open("/proc/self/ns/mnt", O_RDONLY | O_CLOEXEC);

    if (setns(mounts, CLONE_NEWNS) != 0)
        skip_scenario("this process may not enter a mount namespace");
    text = cold_text(TEXT_BYTES, 1);
    assert_int_equal(setns(mounts, CLONE_NEWNS), 0);
    assert_still_tiering();
    assert_int_equal(setns(mounts, 0), 0);
    assert_still_tiering();
}

static void with_a_pid_namespace_for_children(void)
{
    pid_t child;

    require_namespaces(CLONE_NEWUSER | CLONE_NEWPID);
    text = cold_text(TEXT_BYTES, 1);
    assert_int_equal(unshare(CLONE_NEWUSER | CLONE_NEWPID), 0);
    child = fork();
    if (child == 0)
        _exit(getpid() != 1 || !is_text(text, TEXT_BYTES, 1));
    assert_int_equal(outcome_of(child), 0);
    assert_true(is_text(text, TEXT_BYTES, 1));
}

static long wait_for_good(void *unused)
{
    (void)unused;
    return pause();
}

static void a_threaded_program_is_refused(void)
{
    struct sleeper other;

    text = cold_text(TEXT_BYTES, 1);
    sleeper_start(&other, wait_for_good, NULL, PAUSE_CALL);
    assert_int_equal(unshare(CLONE_NEWUSER), -1);
    assert_int_equal(resident_pages(text, TEXT_BYTES), 0);
    assert_still_tiering();
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(in_the_child_of_a_small_program),
        SCENARIO(in_children_with_cold_memory),
        SCENARIO(in_a_vfork_child),
        SCENARIO(in_the_middle_of_a_load),
        SCENARIO(entering_a_mount_namespace),
        SCENARIO(with_a_pid_namespace_for_children),
        SCENARIO(a_threaded_program_is_refused),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
