/* A program that restricts itself while it has cold pages. */
#include <errno.h>
#include <linux/seccomp.h>
#include <seccomp.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <stdio.h>
#include <tier.h>

#include "arch/cpu.h"
#include "harness.h"

#define TEXT_BYTES ((size_t)4 << 20)

static void load_filter(uint32_t action, const char *name)
{
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);

    assert_int_equal(seccomp_attr_set(filter, SCMP_FLTATR_CTL_TSYNC, 1), 0);
    assert_int_equal(seccomp_rule_add(filter, action, seccomp_syscall_resolve_name(name), 0), 0);
    assert_int_equal(seccomp_load(filter), 0);
}

/* Each call is denied in a child of its own, in both ways. */
static void deny_each(const char *const *names, size_t count, bool tiering_goes_on)
{
    for (size_t at = 0; at < 2 * count; at++) {
        pid_t child = fork();

        if (child == 0) {
            char *text = cold_text(TEXT_BYTES, 1);

            load_filter(at % 2 ? SCMP_ACT_KILL_PROCESS : SCMP_ACT_ERRNO(EPERM), names[at / 2]);
            assert_true(is_text(text, TEXT_BYTES, 1));
            fill_text(text, TEXT_BYTES, 2);
            tier_move(text, TEXT_BYTES, 1);
            assert_int_equal(resident_pages(text, TEXT_BYTES) == 0, tiering_goes_on);
            assert_true(is_text(text, TEXT_BYTES, 2));
            free(memset(malloc(4 * TEXT_BYTES), 1, 4 * TEXT_BYTES));
            _exit(0);
        }
        if (outcome_of(child) != 0)
            fail_msg("with %s denied", names[at / 2]);
    }
}

static void tiering_goes_on_without_the_calls_that_it_can_spare(void)
{
    static const char *const names[] = {"getrusage",        "mbind",
                                        "membarrier",       "move_pages",
                                        "openat",           "process_madvise",
                                        "process_vm_readv", "sched_setaffinity",
                                        "sched_yield",      "uname"};

    deny_each(names, COUNT(names), true);
}

static void pages_come_back_before_a_vital_call_is_denied(void)
{
    static const char *const names[] = {"mremap",    "ioctl",   "madvise",       "mprotect",
                                        "nanosleep", "pread64", "rt_sigprocmask"};

    deny_each(names, COUNT(names), false);
}

static void in_strict_mode(void)
{
    char *text = cold_text(TEXT_BYTES, 1);

    /* A process cannot leave the mode of filters, which is how this test denies userfaultfd. */
    if (prctl(PR_GET_SECCOMP) != 0)
        skip_scenario("the process has a filter already");
    assert_int_equal(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT), 0);
    syscall(SYS_exit, !is_text(text, TEXT_BYTES, 1));
}

static void under_a_used_up_limit_on_data(void)
{
    char *text = cold_text(8 * TEXT_BYTES, 1);

    assert_int_equal(setrlimit(RLIMIT_DATA, &(struct rlimit){1 << 30, 1 << 30}), 0);
    for (size_t bytes = TEXT_BYTES; bytes >= page_bytes(); bytes /= 2)
        while (mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) !=
               MAP_FAILED)
            continue;
    assert_true(is_text(text, 8 * TEXT_BYTES, 1));
    memset(text, 0, 8 * TEXT_BYTES);
}

static void a_warning_that_cannot_be_written_raises_no_signal(void)
{
    int ends[2];

    assert_int_equal(pipe(ends), 0);
    close(ends[0]);
    assert_int_equal(dup2(ends[1], STDERR_FILENO), STDERR_FILENO);
    assert_int_equal(tier_set("fast", "plenty"), -EINVAL);
    assert_int_equal(dup2(fileno(tmpfile()), STDERR_FILENO), STDERR_FILENO);
    assert_int_equal(setrlimit(RLIMIT_FSIZE, &(struct rlimit){0, 0}), 0);
    assert_int_equal(tier_set("fast", "plenty"), -EINVAL);
}

static struct {
    void (*handler)(int, siginfo_t *, void *);
    uintptr_t rest[3];
} actions[2];

static void misdescribe(int number, siginfo_t *info, void *context)
{
    info->si_code = number == SIGSEGV ? SEGV_BNDERR : BUS_OBJERR;
    actions[number == SIGBUS].handler(number, info, context);
}

/* Imitates such a kernel, with a handler that it puts in front of libtier's behind its back. */
static void where_faults_are_described_differently(void)
{
    char *text;

    if (engine_is("uffd"))
        skip_scenario("the uffd engine takes no signal");
    for (int is_bus = 0; is_bus < 2; is_bus++) {
        int number = is_bus ? SIGBUS : SIGSEGV;
        __typeof__(actions[0]) ours;

        cpu_system_call(SYS_rt_sigaction, number, 0, (long)&actions[is_bus], sizeof(long), 0, 0);
        ours = actions[is_bus];
        ours.handler = misdescribe;
        cpu_system_call(SYS_rt_sigaction, number, (long)&ours, 0, sizeof(long), 0, 0);
    }
    text = managed(TEXT_BYTES);
    fill_text(text, TEXT_BYTES, 1);
    tier_move(text, TEXT_BYTES, 1);
    assert_int_equal(resident_pages(text, TEXT_BYTES), TEXT_BYTES / page_bytes());
    assert_true(is_text(text, TEXT_BYTES, 1));
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(tiering_goes_on_without_the_calls_that_it_can_spare),
        SCENARIO(pages_come_back_before_a_vital_call_is_denied),
        SCENARIO(in_strict_mode),
        SCENARIO(under_a_used_up_limit_on_data),
        SCENARIO(a_warning_that_cannot_be_written_raises_no_signal),
        SCENARIO(where_faults_are_described_differently),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
