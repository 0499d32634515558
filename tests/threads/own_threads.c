/* What libtier's threads share with the program, and what they must not. */
#include <dirent.h>
#include <errno.h>
#include <fenv.h>
#include <grp.h>
#include <linux/capability.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <unistd.h>
#include <urcu/urcu-bp.h>

#include <tier.h>

#include "arch/cpu.h"
#include "harness.h"

#define TEXT_BYTES ((size_t)4 << 20)
#define NOBODY 65534

static void need_root(void)
{
    if (geteuid() != 0)
        skip_scenario("only root may do this");
}

/* The lines of a thread's status that say what it may do. */
static void read_credentials(const char *thread, char *lines, size_t capacity)
{
    char path[300], line[256];
    FILE *status;

    snprintf(path, sizeof(path), "/proc/self/task/%s/status", thread);
    status = fopen(path, "re");
    for (lines[0] = '\0'; status && fgets(line, sizeof(line), status);)
        if (strstr(line, "Uid:") || strstr(line, "Gid:") || strstr(line, "Groups:") ||
            strstr(line, "CapPrm:") || strstr(line, "CapEff:"))
            strncat(lines, line, capacity - strlen(lines) - 1);
    if (status)
        assert_int_equal(fclose(status), 0);
}

/* Returns how many threads there are. */
static unsigned assert_all_threads_are_alike(void)
{
    DIR *threads = opendir("/proc/self/task");
    char own[1024], other[1024];
    unsigned count = 0;

    assert_non_null(threads);
    read_credentials("..", own, sizeof(own));
    assert_non_null(strstr(own, "CapEff:"));
    for (const struct dirent *entry; threads && (entry = readdir(threads));) {
        read_credentials(entry->d_name, other, sizeof(other));
        if (entry->d_name[0] == '.' || !other[0])
            continue;
        assert_string_equal(other, own);
        count++;
    }
    if (threads)
        closedir(threads);
    return count;
}

static void keep_only(uint32_t capabilities)
{
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
    struct __user_cap_data_struct sets[2] = {{capabilities, capabilities, 0}};

    assert_int_equal(syscall(SYS_capset, &header, sets), 0);
}

static void assert_still_tiering(char *text)
{
    assert_true(is_text(text, TEXT_BYTES, 1));
    make_cold(text, TEXT_BYTES);
    assert_true(is_text(text, TEXT_BYTES, 1));
}

static void they_keep_the_capabilities_that_the_program_keeps(void)
{
    char *text = cold_text(TEXT_BYTES, 1);

    need_root();
    assert_int_equal(prctl(PR_SET_KEEPCAPS, 1), 0);
    assert_int_equal(setuid(NOBODY), 0);
    keep_only(1 << CAP_SETGID);
    assert_int_equal(setgid(NOBODY) | initgroups("nobody", NOBODY), 0);
    assert_true(assert_all_threads_are_alike() > 1);
    keep_only(0);
    assert_all_threads_are_alike();
    assert_int_equal(setgid(0), -1);
    assert_still_tiering(text);
}

static void none_keeps_root_after_the_bare_system_calls(void)
{
    char *text = cold_text(TEXT_BYTES, 1);

    need_root();
    assert_int_equal(syscall(SYS_setgroups, 1, &(gid_t){NOBODY}), 0);
    assert_int_equal(syscall(SYS_setgid, NOBODY) | syscall(SYS_setuid, NOBODY), 0);
    assert_true(assert_all_threads_are_alike() > 1);
    assert_still_tiering(text);
}

static void none_keeps_root_in_a_forked_child(void)
{
    char *text = cold_text(TEXT_BYTES, 1);

    need_root();
    for (int with_handlers = 0; with_handlers < 2; with_handlers++) {
        pid_t child = with_handlers ? fork() : _Fork();

        if (child == 0) {
            assert_int_equal(setgroups(0, NULL) | setgid(NOBODY) | setuid(NOBODY), 0);
            assert_all_threads_are_alike();
            _exit(!is_text(text, TEXT_BYTES, 1));
        }
        assert_int_equal(outcome_of(child), 0);
    }
}

/* listen starts the threads, which start one another while the calls below go to each of them. */
static void root_is_dropped_while_they_start(void)
{
    need_root();
    assert_non_null(managed(1));
    for (int round = 0; round < 100; round++) {
        pid_t child = fork();

        if (child == 0) {
            struct sockaddr unnamed = {.sa_family = AF_UNIX};
            int fd = socket(AF_UNIX, SOCK_STREAM, 0);

            alarm(20);
            assert_int_equal(bind(fd, &unnamed, sizeof(sa_family_t)) | listen(fd, 1), 0);
            for (int call = 0; call < round; call++)
                assert_int_equal(setgroups(0, NULL), 0);
            assert_int_equal(setgid(NOBODY) | setuid(NOBODY), 0);
            assert_all_threads_are_alike();
            _exit(0);
        }
        assert_int_equal(outcome_of(child), 0);
    }
}

static void floating_point_traps_are_the_programs_alone(void)
{
    char *text;

    if (feenableexcept(FE_ALL_EXCEPT) < 0)
        skip_scenario("this CPU has no such traps");
    assert_int_equal(tier_set("policy", "auto") | tier_set("interval", "10ms") |
                         tier_set("slowdown", "3.3%"),
                     0);
    text = cold_text(TEXT_BYTES, 1);
    for (uint64_t until = counter("passes") + 10; counter("passes") < until;)
        assert_true(is_text(text, TEXT_BYTES, 1));
    assert_int_equal(fetestexcept(FE_ALL_EXCEPT), 0);
    assert_int_equal(fegetexcept(), FE_ALL_EXCEPT);
}

static void a_real_time_thread_gets_its_pages_back(void)
{
    char *text = cold_text(TEXT_BYTES, 1);

    if (pthread_setschedparam(pthread_self(), SCHED_FIFO, &(struct sched_param){1}) != 0)
        skip_scenario("this user may not schedule in real time");
    assert_true(resident_pages(text, TEXT_BYTES) >= TEXT_BYTES / page_bytes());
    assert_true(is_text(text, TEXT_BYTES, 1));
}

static void so_does_one_that_is_made_real_time_from_outside(void)
{
    char *text = cold_text(TEXT_BYTES, 1);

    if (cpu_system_call(SYS_sched_setscheduler, 0, SCHED_RR, (long)&(struct sched_param){1}, 0, 0,
                        0) < 0)
        skip_scenario("this user may not schedule in real time");
    while (resident_pages(text, TEXT_BYTES) < TEXT_BYTES / page_bytes())
        usleep(10000);
    assert_true(is_text(text, TEXT_BYTES, 1));
}

/* The user is one that no other process has. */
static void limit_tasks(rlim_t tasks)
{
    need_root();
    assert_int_equal(setrlimit(RLIMIT_NPROC, &(struct rlimit){tasks, tasks}), 0);
    assert_int_equal(setuid(0x10000000 + (uid_t)getpid()), 0);
}

static void every_worker_starts_under_a_limit_on_tasks(void)
{
    char *text = cold_text(TEXT_BYTES, 1), byte;
    int ready[2], done[2];
    pid_t workers[40];

    limit_tasks(100);
    assert_int_equal(pipe(ready) | pipe(done), 0);
    for (size_t at = 0; at < COUNT(workers); at++) {
        workers[at] = fork();
        if (workers[at] == 0) {
            close(done[1]);
            tier_move(managed(6 * TEXT_BYTES), 1, 1); /* returns once any threads have started */
            _exit(write(ready[1], "", 1) != 1 || read(done[0], &byte, 1) != 0 ||
                  !is_text(text, TEXT_BYTES, 1));
        }
        assert_true(workers[at] > 0);
        assert_int_equal(read(ready[0], &byte, 1), 1);
    }
    close(done[1]);
    for (size_t at = 0; at < COUNT(workers); at++)
        assert_int_equal(outcome_of(workers[at]), 0);
    assert_still_tiering(text);
}

static void *sleep_on(void *unused)
{
    while (pause() < 0)
        continue;
    return unused;
}

static void they_make_way_for_the_programs_threads(void)
{
    char *text = cold_text(TEXT_BYTES, 1);
    unsigned threads = 1;

    limit_tasks(20);
    while (pthread_create(&(pthread_t){0}, NULL, sleep_on, NULL) == 0)
        threads++;
    assert_int_equal(threads, 20);
    assert_true(is_text(text, TEXT_BYTES, 1));
}

static void a_fork_under_the_locks_of_liburcu(void)
{
    char *text = cold_text(TEXT_BYTES, 1);
    pid_t child;

    urcu_bp_before_fork();
    child = fork();
    if (child == 0) {
        urcu_bp_after_fork_child();
        _exit(!is_text(text, TEXT_BYTES, 1));
    }
    urcu_bp_after_fork_parent();
    assert_int_equal(outcome_of(child), 0);
}

static volatile sig_atomic_t forks;

static void fork_and_wait(int number)
{
    int saved_errno = errno;
    pid_t child = _Fork();

    if (child == 0)
        _exit(0);
    forks += outcome_of(child) == 0 && number == SIGUSR1;
    errno = saved_errno;
}

static void *interrupt_main(void *thread)
{
    for (int seen = 0; seen < 200; seen++) {
        pthread_kill(*(pthread_t *)thread, SIGUSR1);
        while (forks == seen)
            usleep(300);
    }
    return NULL;
}

static void a_fork_in_a_handler_that_interrupts_malloc(void)
{
    pthread_t self = pthread_self(), other;

    cold_text(TEXT_BYTES, 1);
    assert_int_equal(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = fork_and_wait}, NULL), 0);
    assert_int_equal(pthread_create(&other, NULL, interrupt_main, &self), 0);
    for (size_t bytes = 1; forks < 200; bytes = bytes * 7 % TEXT_BYTES + 1)
        free(malloc(bytes));
    assert_int_equal(pthread_join(other, NULL), 0);
}

static atomic_bool moves_are_over;

static void *discard_behind_its_back(void *memory)
{
    for (size_t page = 0; !moves_are_over; page += 37) {
        cpu_system_call(SYS_madvise, (long)memory + (long)(page * page_bytes() % TEXT_BYTES),
                        (long)page_bytes(), MADV_DONTNEED, 0, 0, 0);
        usleep(50);
    }
    return NULL;
}

static void a_blocking_move_meets_a_bare_discard(void)
{
    char *text = managed(TEXT_BYTES);
    pthread_t thread;

    assert_int_equal(tier_set("migration", "blocking"), 0);
    assert_int_equal(pthread_create(&thread, NULL, discard_behind_its_back, text), 0);
    for (int round = 0; round < 40; round++) {
        fill_text(text, TEXT_BYTES, 1);
        tier_move(text, TEXT_BYTES, 1);
    }
    moves_are_over = true;
    assert_int_equal(pthread_join(thread, NULL), 0);
    assert_true(counter("demotions") > 0);
    fill_text(text, TEXT_BYTES, 1);
    assert_true(is_text(text, TEXT_BYTES, 1));
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(they_keep_the_capabilities_that_the_program_keeps),
        SCENARIO(none_keeps_root_after_the_bare_system_calls),
        SCENARIO(none_keeps_root_in_a_forked_child),
        SCENARIO(root_is_dropped_while_they_start),
        SCENARIO(floating_point_traps_are_the_programs_alone),
        SCENARIO(a_real_time_thread_gets_its_pages_back),
        SCENARIO(so_does_one_that_is_made_real_time_from_outside),
        SCENARIO(every_worker_starts_under_a_limit_on_tasks),
        SCENARIO(they_make_way_for_the_programs_threads),
        SCENARIO(a_fork_under_the_locks_of_liburcu),
        SCENARIO(a_fork_in_a_handler_that_interrupts_malloc),
        SCENARIO(a_blocking_move_meets_a_bare_discard),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
