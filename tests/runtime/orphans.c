/* Children that share their parent's memory, and go on after it was killed. */
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <tier.h>

#include "interpose/harness.h"

#define TEXT_BYTES (256UL << 10)
#define STACK_BYTES (256UL << 10)

/* The shell exits with this only if it gets its arguments and its environment. */
#define SUCCESS 7
#define SCRIPT "test \"$0 $WORD\" = 'first second' && exit 7"

static char *path, **arguments, **environment, *text;
static bool closes_descriptors;

static void make_cold_arguments(void)
{
    char *words[] = {cold_string("sh"), cold_string("-c"), cold_string(SCRIPT),
                     cold_string("first"), NULL};
    char *variables[] = {cold_string("WORD=second"), NULL};

    path = cold_string("/bin/sh");
    arguments = cold_copy(words, sizeof(words));
    environment = cold_copy(variables, sizeof(variables));
    text = cold_text(TEXT_BYTES, 1);
}

/* The child opens one FIFO to say that it exists, and another to wait until its parent is dead. */
static void outlive_parent(void (*start_child)(void))
{
    pid_t parent;
    int status;

    enter_scratch_directory();
    assert_int_equal(mkfifo("born", 0600) | mkfifo("orphaned", 0600), 0);
    assert_int_equal(prctl(PR_SET_CHILD_SUBREAPER, 1), 0);
    parent = fork();
    if (parent == 0) {
        make_cold_arguments();
        start_child();
        _exit(1);
    }
    assert_int_equal(close(open("born", O_WRONLY | O_CLOEXEC)), 0);
    kill(parent, SIGKILL);
    assert_int_equal(outcome_of(parent), -SIGKILL);
    assert_int_equal(close(open("orphaned", O_WRONLY | O_CLOEXEC)), 0);
    assert_true(wait(&status) > 0);
    assert_int_equal(status, W_EXITCODE(SUCCESS, 0));
}

static void spawn(void)
{
    posix_spawn_file_actions_t actions;
    pid_t child;

    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, 0, "born", O_RDONLY, 0);
    posix_spawn_file_actions_addopen(&actions, 0, "orphaned", O_RDONLY, 0);
    if (closes_descriptors)
        posix_spawn_file_actions_addclosefrom_np(&actions, 3);
    posix_spawn(&child, path, &actions, NULL, arguments, environment);
}

static void by_posix_spawn(void)
{
    outlive_parent(spawn);
}

static void by_posix_spawn_without_descriptors(void)
{
    closes_descriptors = true;
    outlive_parent(spawn);
}

/* It reads memory that is no argument of any call, as the child of an interpreter does. */
static int run_child(void *unused)
{
    (void)unused;
    if (closes_descriptors)
        closefrom(3);
    if (open("born", O_RDONLY | O_CLOEXEC) < 0 || open("orphaned", O_RDONLY | O_CLOEXEC) < 0)
        return 2;
    return is_text(text, TEXT_BYTES, 1) ? execve(path, arguments, environment) : 3;
}

static void call_vfork(void)
{
    /* NOLINTBEGIN(clang-analyzer-*) */
    if (vfork() == 0)
        _exit(run_child(NULL));
    /* NOLINTEND(clang-analyzer-*) */
}

static void by_vfork(void)
{
    outlive_parent(call_vfork);
}

static void by_vfork_without_descriptors(void)
{
    closes_descriptors = true;
    outlive_parent(call_vfork);
}

static pid_t clone_like_vfork(int (*function)(void *))
{
    static _Alignas(16) char stack[STACK_BYTES];

    return clone(function, stack + STACK_BYTES, CLONE_VM | CLONE_VFORK | SIGCHLD, NULL);
}

static void call_clone(void)
{
    clone_like_vfork(run_child);
}

static void by_clone(void)
{
    outlive_parent(call_clone);
}

static int return_at_once(void *unused)
{
    (void)unused;
    return SUCCESS;
}

static int exit_at_once(void *unused)
{
    (void)unused;
    _exit(SUCCESS);
}

static void a_child_that_never_execs_ends(void)
{
    text = cold_text(TEXT_BYTES, 1);
    assert_int_equal(outcome_of(clone_like_vfork(return_at_once)), SUCCESS);
    assert_int_equal(outcome_of(clone_like_vfork(exit_at_once)), SUCCESS);
    assert_true(is_text(text, TEXT_BYTES, 1));
}

static long run_by_system(void *command)
{
    return system(command); /* NOLINT(cert-env33-c) */
}

/* Nothing can stop its child before the exec, so this checks that all it reads is kept in place. */
static void system_keeps_its_arguments_resident(void)
{
    char *command = cold_string("read line < fifo"), *variable = cold_string("WORD=second");
    struct sleeper caller;
    int fifo;

    enter_scratch_directory();
    assert_int_equal(mkfifo("fifo", 0600) | putenv(variable), 0);
    make_cold(variable, sizeof("WORD=second"));
    sleeper_start(&caller, run_by_system, command, SYS_wait4);
    try_to_evict(command, 1);
    try_to_evict(variable, 1);
    fifo = open("fifo", O_WRONLY | O_CLOEXEC);
    assert_int_equal(resident_pages(command, 1) + resident_pages(variable, 1), 2);
    assert_int_equal(tier_where(command) + tier_where(variable), 0);
    assert_int_equal(write(fifo, "\n", 1), 1);
    assert_int_equal(sleeper_finish(&caller), 0);
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(by_posix_spawn),
        SCENARIO(by_posix_spawn_without_descriptors),
        SCENARIO(by_vfork),
        SCENARIO(by_vfork_without_descriptors),
        SCENARIO(by_clone),
        SCENARIO(a_child_that_never_execs_ends),
        SCENARIO(system_keeps_its_arguments_resident),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
