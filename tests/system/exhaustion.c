/*
 * When a resource runs out or a call is denied, there is less tiering, no warning twice, no lost
 * byte and no hang. Each scenario runs in a new process of this program, under TIER_HEAP=all.
 */
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <seccomp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <tier.h>

#include "support/cold.h"

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define PAGE ((size_t)4096)
#define PAGES ((size_t)3072)
#define BYTES (PAGES * PAGE)
#define PRIVATE (MAP_PRIVATE | MAP_ANONYMOUS)
#define NOBODY 65534
#define PATIENCE_S 100

/* Beyond this limit, using up every mapping would take too long. */
#define MAX_MAPPINGS (1 << 20)

struct scenario {
    const char *name;
    void (*confine)(void); /* before the exec */
    void (*run)(void);
    const char *setting;
};

static char *new_text(void)
{
    char *text = tier_map(BYTES);

    assert_non_null(text);
    for (size_t page = 0; page < PAGES; page++)
        fill_text(text + page * PAGE, PAGE, page);
    return text;
}

static char *new_cold_text(void)
{
    char *text = new_text();

    make_cold(text, BYTES);
    return text;
}

/* Alternate pages first, which is what splits mappings most. */
static void verify(char *text)
{
    for (size_t step = 0; step < PAGES; step++) {
        size_t page = step * 2 % PAGES + step * 2 / PAGES;

        assert_true(is_text(text + page * PAGE, PAGE, page));
        fill_text(text + page * PAGE, PAGE, page);
    }
}

static void verify_here_and_in_a_child(char *text)
{
    pid_t child = fork();
    int status = -1;

    if (child == 0) {
        alarm(PATIENCE_S);
        verify(text);
        _exit(EXIT_SUCCESS);
    }
    verify(text);
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
}

static void tier_as_usual(void)
{
    verify_here_and_in_a_child(new_cold_text());
}

/* Pages may stay behind, and the move may be refused. */
static void tier_if_possible(char *text)
{
    tier_move(text, BYTES, last_tier());
    verify_here_and_in_a_child(text);
}

static void tier_new_text_if_possible(void)
{
    tier_if_possible(new_text());
}

static void without_mappings(void)
{
    char *text = new_cold_text();
    char *hog = mmap(NULL, MAX_MAPPINGS * PAGE, PROT_NONE, PRIVATE | MAP_NORESERVE, -1, 0);
    size_t page = 0;

    for (; mprotect(hog + page * PAGE, PAGE, PROT_READ) == 0; page += 2)
        if (page + 2 == MAX_MAPPINGS)
            exit(EXIT_SKIP);
    assert_int_equal(errno, ENOMEM);
    verify(text);
    tier_move(text, BYTES, last_tier());
    verify(text);
}

/* More separate runs of evicted pages than the default vm.max_map_count allows mappings. */
static void with_scattered_pages(void)
{
    const size_t pages = 80000;
    char *text = tier_map(pages * PAGE);

    for (size_t page = 0; page < pages; page++)
        fill_text(text + page * PAGE, 64, page);
    make_cold(text, pages * PAGE);
    for (size_t page = 0; page < pages; page += 2)
        assert_true(is_text(text + page * PAGE, 64, page));
    for (int count = 0; count < 10000; count++) /* the program can still have its own */
        assert_ptr_not_equal(mmap(NULL, PAGE, count % 2, PRIVATE, -1, 0), MAP_FAILED);
    for (size_t page = 1; page < pages; page += 2)
        assert_true(is_text(text + page * PAGE, 64, page));
}

static void few_descriptors(void)
{
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){32, 32});
}

static void use_up_descriptors(void)
{
    while (open("/dev/null", O_RDONLY | O_CLOEXEC) >= 0)
        continue;
    assert_int_equal(errno, EMFILE);
}

static void without_descriptors_from_the_start(void)
{
    use_up_descriptors();
    tier_new_text_if_possible();
}

static void without_descriptors_once_cold(void)
{
    char *text = new_cold_text();

    use_up_descriptors();
    verify_here_and_in_a_child(text);
    tier_if_possible(text);
}

static void with_a_full_pool(void)
{
    char *text = new_text();
    int left_pages = tier_move(text, BYTES, last_tier());

    assert_in_range(left_pages, 1, PAGES - 1);
    assert_int_equal(resident_pages(text, BYTES), left_pages);
    verify_here_and_in_a_child(text);
}

static void without_address_space(void)
{
    char *text = new_cold_text(), *warm = new_text();

    setrlimit(RLIMIT_AS, &(struct rlimit){PAGE, RLIM_INFINITY});
    assert_null(tier_map(BYTES));
    assert_null(tier_malloc(64 * BYTES));
    assert_int_equal(errno, ENOMEM);
    verify_here_and_in_a_child(text);
    tier_if_possible(warm);

    setrlimit(RLIMIT_AS, &(struct rlimit){RLIM_INFINITY, RLIM_INFINITY});
    assert_non_null(tier_malloc(BYTES));
}

static void little_address_space(void)
{
    setrlimit(RLIMIT_AS, &(struct rlimit){32 * BYTES, 32 * BYTES});
}

static void with_incompressible_data(void)
{
    static char noise[BYTES];
    char *copy = tier_map(BYTES), *text;

    for (size_t at = 0; at < BYTES; at += 256)
        assert_int_equal(getrandom(noise + at, 256, 0), 256);
    memcpy(copy, noise, BYTES);
    text = new_text();
    assert_int_equal(tier_move(copy, BYTES, last_tier()), PAGES);
    make_cold(text, BYTES);
    verify(text);
    assert_true(memcmp(copy, noise, BYTES) == 0);
}

static void no_more_threads(void)
{
    setrlimit(RLIMIT_NPROC, &(struct rlimit){1, 1});
}

static void drop_root(void)
{
    if (geteuid() == 0 && (setgroups(0, NULL) || setgid(NOBODY) || setuid(NOBODY)))
        exit(EXIT_SKIP);
}

static void without_threads(void)
{
    char *text;

    drop_root();
    no_more_threads();
    text = new_text();
    tier_move(text, BYTES, last_tier());
    verify(text);
}

static void after_dropping_root(void)
{
    char *text = new_cold_text();

    drop_root();
    verify_here_and_in_a_child(text);
    make_cold(text, BYTES);
    tier_as_usual();
}

/* The build directory may be closed to other users. */
static void as_nobody(void)
{
    char *program = realpath("/proc/self/exe", NULL);

    drop_root();
    if (!program || access(program, X_OK) != 0)
        exit(EXIT_SKIP);
    free(program);
}

/* What the default profiles of container runtimes deny, of the calls that libtier could want. */
static void deny_as_a_container(uint32_t error)
{
    static const char *const denied[] = {
        "userfaultfd", "mbind",           "move_pages", "migrate_pages",    "set_mempolicy",
        "unshare",     "get_mempolicy",   "kcmp",       "process_vm_readv", "process_vm_writev",
        "pidfd_getfd", "process_madvise", "ptrace",     "perf_event_open",  "io_uring_setup"};
    const uint64_t new_userfaultfd =
        0xaa00; /* the device's ioctl: a container has no such device */
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);

    for (size_t index = 0; index < COUNT(denied); index++)
        seccomp_rule_add(filter, SCMP_ACT_ERRNO(error), seccomp_syscall_resolve_name(denied[index]),
                         0);
    seccomp_rule_add(filter, SCMP_ACT_ERRNO(ENOSYS), SCMP_SYS(clone3), 0);
    seccomp_rule_add(filter, SCMP_ACT_ERRNO(error), SCMP_SYS(ioctl), 1,
                     SCMP_A1(SCMP_CMP_EQ, new_userfaultfd));
    if (seccomp_load(filter) != 0)
        exit(EXIT_SKIP);
    seccomp_release(filter);
}

static void deny_with_eperm(void)
{
    deny_as_a_container(EPERM);
}

static void deny_with_enosys(void)
{
    deny_as_a_container(ENOSYS);
}

static void denied_once_cold(void)
{
    char *text = new_cold_text();

    deny_with_eperm();
    verify_here_and_in_a_child(text);
    tier_if_possible(text);
}

static const struct scenario scenarios[] = {
    {"out of mappings", NULL, without_mappings, NULL},
    {"scattered pages", NULL, with_scattered_pages, NULL},
    {"out of descriptors at first", few_descriptors, without_descriptors_from_the_start, NULL},
    {"out of descriptors later", few_descriptors, without_descriptors_once_cold, NULL},
    {"full pool", NULL, with_a_full_pool, "TIER_TIERS=ram,lz4/zsmalloc:2M"},
    {"out of address space", NULL, without_address_space, NULL},
    {"little address space", little_address_space, tier_as_usual, NULL},
    {"incompressible under a cap", NULL, with_incompressible_data, "TIER_FAST=4M"},
    {"out of threads", NULL, without_threads, "TIER_FAST=8M"},
    {"root dropped", NULL, after_dropping_root, NULL},
    {"unprivileged", as_nobody, tier_as_usual, "TIER_ENGINE=auto"},
    {"container with EPERM", deny_with_eperm, tier_as_usual, "TIER_ENGINE=auto"},
    {"container with ENOSYS", deny_with_enosys, tier_as_usual, "TIER_ENGINE=auto"},
    {"container and a named engine", deny_with_eperm, tier_new_text_if_possible, NULL},
    {"filter installed later", NULL, denied_once_cold, NULL},
};

static void launch(const struct scenario *scenario, int messages)
{
    dup2(messages, STDERR_FILENO);
    setenv("CMOCKA_TEST_ABORT", "1", 1); /* or a failed assertion outside a test prints nothing */
    if (scenario->setting)
        putenv((char *)scenario->setting);
    if (scenario->confine)
        scenario->confine();
    alarm(PATIENCE_S);
    execl("/proc/self/exe", "exhaustion", scenario->name, NULL);
    _exit(EXIT_FAILURE);
}

/* A scenario's own child may say the same again. */
static void assert_no_line_thrice(char *text)
{
    for (char *rest = text, *line; (line = strsep(&rest, "\n")) && rest;) {
        const char *again = *line ? strstr(rest, line) : NULL;

        assert_true(!again || !strstr(again + 1, line));
    }
}

static void survives(void **state)
{
    int messages = memfd_create("messages", MFD_CLOEXEC), status = -1;
    char text[8192] = "";
    pid_t child;

    fflush(NULL);
    child = fork();
    if (child == 0)
        launch(*state, messages);
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_in_range(pread(messages, text, sizeof(text) - 1, 0), 0, sizeof(text) - 1);
    close(messages);
    fputs(text, stdout);
    if (WIFEXITED(status) && WEXITSTATUS(status) == EXIT_SKIP)
        skip();
    assert_int_equal(status, 0);
    assert_no_line_thrice(text);
}

int main(int argc, char **argv)
{
    struct CMUnitTest tests[COUNT(scenarios)];

    for (size_t index = 0; index < COUNT(scenarios); index++) {
        const struct scenario *scenario = &scenarios[index];

        if (argc > 1 && strcmp(argv[1], scenario->name) == 0) {
            scenario->run();
            return EXIT_SUCCESS;
        }
        tests[index] =
            (struct CMUnitTest){scenario->name, survives, .initial_state = (void *)scenario};
    }
    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
