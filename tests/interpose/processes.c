/* Forks, new programs, and what daemons do to themselves. */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/sched.h>
#include <linux/seccomp.h>
#include <pty.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <tier.h>

#include "early.h"
#include "harness.h"

#define TEXT_BYTES (256UL << 10)
#define NOBODY 65534
#define DESCRIPTORS 1024

static char *text;

static void make_text(void)
{
    text = cold_text(TEXT_BYTES, 1);
}

static int check_text(void)
{
    return is_text(text, TEXT_BYTES, 1) ? 0 : 1;
}

/* The text survives, and tiering goes on. */
static void assert_still_tiering(void)
{
    assert_int_equal(check_text(), 0);
    make_cold(text, TEXT_BYTES);
    assert_int_equal(check_text(), 0);
}

static pid_t fork_by_syscall(void)
{
#ifdef SYS_fork
    return (pid_t)syscall(SYS_fork);
#else
    return (pid_t)syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0); /* what libc has in its place */
#endif
}

static pid_t fork_by_clone(void)
{
    return (pid_t)syscall(SYS_clone, SIGCHLD | CLONE_PARENT_SETTID, NULL, COLD(int, 0), NULL, NULL);
}

static pid_t fork_by_clone3(void)
{
    long child = syscall(SYS_clone3, COLD(struct clone_args, .exit_signal = SIGCHLD),
                         sizeof(struct clone_args));

    return child < 0 && errno == ENOSYS ? fork() : (pid_t)child;
}

static pid_t fork_with_terminal(void)
{
    return forkpty(&(int){0}, NULL, NULL, COLD(struct winsize, 24, 80, 0, 0));
}

static void every_way_to_fork(void)
{
    pid_t (*const ways[])(void) = {fork,          _Fork,          fork_by_syscall,
                                   fork_by_clone, fork_by_clone3, fork_with_terminal};

    for (size_t i = 0; i < COUNT(ways); i++) {
        pid_t child;

        make_text();
        child = ways[i]();
        if (child == 0) {
            int wrong = check_text();

            memset(text, 0, TEXT_BYTES);
            _exit(wrong);
        }
        assert_int_equal(outcome_of(child), 0);
        assert_still_tiering();
    }
}

static void read_in_handler(void)
{
    assert_int_equal(check_text(), 0);
}

static void fork_handlers_touch_cold_memory(void)
{
    pid_t child;

    pthread_atfork(NULL, read_in_handler, read_in_handler);
    make_text();
    child = fork();
    if (child == 0)
        _exit(0);
    assert_int_equal(outcome_of(child), 0);
}

static unsigned early_reads;

static void read_early(void)
{
    read_in_handler();
    early_reads++;
}

static void early_fork_handlers_touch_cold_memory(void)
{
    pid_t child;

    early_set_fork_action(read_early);
    make_text();
    child = fork();
    if (child == 0)
        _exit(early_reads != 2);
    assert_int_equal(outcome_of(child), 0);
    assert_int_equal(early_reads, 2);
}

static void nested_forks(void)
{
    make_text();
    for (int depth = 0; depth < 4; depth++) {
        pid_t child = fork();

        if (child) {
            assert_int_equal(outcome_of(child), 0);
            break;
        }
        if (depth % 2) {
            assert_still_tiering();
            make_cold(text, TEXT_BYTES);
        }
    }
    assert_still_tiering();
}

static atomic_bool done;

static void *churn(void *unused)
{
    char *own = managed(DATA_BYTES);

    for (uint64_t seed = 0; !done; seed++) {
        fill_text(own, DATA_BYTES, seed);
        try_to_evict(own, DATA_BYTES);
        try_to_evict(text, TEXT_BYTES);
        tier_free(tier_malloc(seed % DATA_BYTES));
        assert_true(is_text(own, DATA_BYTES, seed) && is_text(text, DATA_BYTES, 1));
    }
    return unused;
}

static void fork_under_load(void)
{
    pthread_t threads[3];

    make_text();
    for (size_t i = 0; i < COUNT(threads); i++)
        assert_int_equal(pthread_create(&threads[i], NULL, churn, NULL), 0);
    for (int round = 0; round < 10; round++) {
        pid_t child = fork();

        if (child == 0)
            _exit(check_text() || !tier_malloc(DATA_BYTES));
        assert_int_equal(outcome_of(child), 0);
    }
    done = true;
    for (size_t i = 0; i < COUNT(threads); i++)
        pthread_join(threads[i], NULL);
}

static void a_daemon_outlives_its_parent(void)
{
    int parent_gone[2], verdict[2];
    pid_t child;
    char byte;

    assert_int_equal(pipe(parent_gone) | pipe(verdict), 0);
    child = fork();
    if (child == 0) {
        make_text();
        assert_int_equal(daemon(0, 1), 0);
        assert_int_equal(read(parent_gone[0], &byte, 1), 1);
        assert_still_tiering();
        _exit(write(verdict[1], "y", 1) != 1);
    }
    close(verdict[1]);
    assert_int_equal(outcome_of(child), 0);
    assert_int_equal(write(parent_gone[1], "y", 1), 1);
    assert_int_equal(read(verdict[0], &byte, 1), 1);
}

static void a_child_that_reads_everything_does_not_inflate(void)
{
    const size_t bytes = 24UL << 20;
    pid_t child;

    assert_int_equal(tier_set("fast", "2M"), 0);
    text = managed(bytes);
    fill_text(text, bytes, 1);
    make_cold(text, bytes);
    child = fork();
    if (child == 0) {
        assert_true(is_text(text, bytes, 1));
        assert_in_range(resident_pages(text, bytes), 0, bytes / page_bytes() / 2);
        _exit(0);
    }
    assert_int_equal(outcome_of(child), 0);
}

/* A shell that exits with 7 only if it gets its arguments and its environment. */
#define SCRIPT "test \"$0 $WORD\" = 'first second' && exit 7"

static char **cold_arguments(void)
{
    char *arguments[] = {cold_string("sh"), cold_string("-c"), cold_string(SCRIPT),
                         cold_string("first"), NULL};

    return cold_copy(arguments, sizeof(arguments));
}

static char **cold_environment(void)
{
    char *environment[] = {cold_string("WORD=second"), NULL};

    return cold_copy(environment, sizeof(environment));
}

static void exec(void)
{
    pid_t child = fork();

    if (child == 0)
        _exit(execve(cold_string("/bin/sh"), cold_arguments(), cold_environment()));
    assert_int_equal(outcome_of(child), 7);
    child = fork();
    if (child == 0)
        _exit(execle(cold_string("/bin/sh"), "sh", "-c", cold_string(SCRIPT), "first", NULL,
                     cold_environment()));
    assert_int_equal(outcome_of(child), 7);
}

static void spawn(void)
{
    posix_spawn_file_actions_t *actions = managed(sizeof(*actions));
    posix_spawnattr_t *attributes = managed(sizeof(*attributes));
    pid_t *child = COLD(pid_t, 0);

    posix_spawn_file_actions_init(actions);
    posix_spawn_file_actions_addopen(actions, 0, cold_string("/dev/null"), O_RDONLY, 0);
    posix_spawnattr_init(attributes);
    make_cold(actions, sizeof(*actions));
    make_cold(attributes, sizeof(*attributes));
    assert_int_equal(posix_spawnp(child, cold_string("sh"), actions, attributes, cold_arguments(),
                                  cold_environment()),
                     0);
    assert_int_equal(outcome_of(*child), 7);
}

static void shell_commands(void)
{
    char *word = cold_string("WORD=second"), line[16];
    FILE *output;

    putenv(word);
    make_cold(word, sizeof("WORD=second"));
    /* NOLINTBEGIN(cert-env33-c) */
    assert_int_equal(system(cold_string("test $WORD = second")), 0);
    make_cold(word, sizeof("WORD=second"));
    output = popen(cold_string("echo $WORD"), "r");
    /* NOLINTEND(cert-env33-c) */
    assert_string_equal(fgets(line, sizeof(line), output), "second\n");
    assert_int_equal(pclose(output), 0);
}

/* The child does what CPython's does: it resets handlers, closes descriptors and sets the mask. */
static void by_vfork(void)
{
    char *path = cold_string("/bin/sh"), **arguments = cold_arguments();
    char **environment = cold_environment();
    sigset_t mask;
    pid_t child;

    make_text();
    signal(SIGSEGV, _exit);
    sigfillset(&mask);
    /* NOLINTBEGIN(clang-analyzer-*) */
    child = vfork();
    if (child == 0) {
        signal(SIGSEGV, SIG_DFL);
        sigprocmask(SIG_SETMASK, &mask, NULL);
        closefrom(3);
        _exit(check_text() || execve(path, arguments, environment));
    }
    /* NOLINTEND(clang-analyzer-*) */
    assert_int_equal(outcome_of(child), 7);
    assert_ptr_equal(signal(SIGSEGV, SIG_DFL), _exit);
    assert_true(sigprocmask(SIG_BLOCK, NULL, &mask) == 0 && !sigismember(&mask, SIGSEGV));
    assert_still_tiering();
    make_cold(path, sizeof("/bin/sh"));
}

static void closing_every_descriptor(void)
{
    make_text();
    closefrom(3);
    assert_still_tiering();
    make_cold(text, TEXT_BYTES);
    close_range(3, ~0U, 0);
    syscall(SYS_close_range, 3, ~0U, 0);
    for (int fd = 3; fd < DESCRIPTORS; fd++) {
        assert_true(fcntl(fd, F_GETFD) == -1 && errno == EBADF);
        assert_true(dup(fd) == -1 && errno == EBADF);
        assert_true(close(fd) == -1 && errno == EBADF);
        assert_true(syscall(SYS_close, fd) == -1 && errno == EBADF);
    }
    assert_still_tiering();
}

static void taking_every_descriptor(void)
{
    int file = fileno(tmpfile());
    pid_t child;

    make_text();
    for (int fd = file + 1; fd < DESCRIPTORS - 8; fd++)
        assert_int_equal(fd % 2 ? dup2(file, fd) : syscall(SYS_dup3, file, fd, 0), fd);
    child = fork();
    assert_still_tiering();
    if (child == 0)
        _exit(0);
    assert_int_equal(outcome_of(child), 0);
    assert_int_equal(lseek(file, 0, SEEK_END), 0);
    for (int fd = file + 1; fd < DESCRIPTORS - 8; fd++)
        assert_int_equal(close(fd), 0);
}

static void dropping_root_in_a_jail(void)
{
    pid_t child;

    make_text();
    if (chroot(cold_string("/usr/include")) != 0)
        skip_scenario("only root may chroot");
    assert_int_equal(chdir("/") | setgid(NOBODY) | setuid(NOBODY), 0);
    child = fork();
    if (child == 0)
        _exit(check_text());
    assert_int_equal(outcome_of(child), 0);
    assert_still_tiering();
}

static void a_seccomp_filter_in_cold_memory(void)
{
    struct sock_filter allow = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);

    assert_int_equal(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
    assert_int_equal(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER,
                           COLD(struct sock_fprog, 1, cold_copy(&allow, sizeof(allow)))),
                     0);
}

static void exit_with_verdict(void)
{
    _exit(check_text());
}

static void exit_handlers(void)
{
    atexit(exit_with_verdict);
    make_text();
    exit(2);
}

static void *outlive(void *main_thread)
{
    assert_int_equal(pthread_join((pthread_t)main_thread, NULL), 0);
    assert_still_tiering();
    make_cold(text, TEXT_BYTES);
    return NULL;
}

/* The process ends, with its exit handlers, when the last of the program's threads does. */
static void main_thread_leaves_first(void)
{
    pthread_t thread;

    make_text();
    atexit(exit_with_verdict);
    assert_int_equal(pthread_create(&thread, NULL, outlive, (void *)pthread_self()), 0);
    pthread_exit(NULL);
}

static void a_short_program_starts_no_thread(void)
{
    DIR *tasks;
    int entries = 0;

    memset(managed(DATA_BYTES), 1, DATA_BYTES);
    tasks = opendir("/proc/self/task");
    assert_non_null(tasks);
    while (readdir(tasks))
        entries++;
    closedir(tasks);
    assert_int_equal(entries, 3); /* with . and .. */
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(every_way_to_fork),
        SCENARIO(fork_handlers_touch_cold_memory),
        SCENARIO(early_fork_handlers_touch_cold_memory),
        SCENARIO(nested_forks),
        SCENARIO(fork_under_load),
        SCENARIO(a_daemon_outlives_its_parent),
        SCENARIO(a_child_that_reads_everything_does_not_inflate),
        SCENARIO(exec),
        SCENARIO(spawn),
        SCENARIO(shell_commands),
        SCENARIO(by_vfork),
        SCENARIO(closing_every_descriptor),
        SCENARIO(taking_every_descriptor),
        SCENARIO(dropping_root_in_a_jail),
        SCENARIO(a_seccomp_filter_in_cold_memory),
        SCENARIO(exit_handlers),
        SCENARIO(main_thread_leaves_first),
        SCENARIO(a_short_program_starts_no_thread),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
