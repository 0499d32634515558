/* A program with a file tier, under the whole library. Its one argument is the `tier` command. */
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <tier.h>
#include <unistd.h>

#include "disk.h"
#include "support/cold.h"

#define MIB ((size_t)1 << 20)
#define BYTES (16 * MIB)
#define NOBODY 65534

static char *command;
static char setting[512] = "tiers=";
static uint64_t *memory;

/* Does not compress. */
static uint64_t word_at(size_t index, uint64_t seed)
{
    uint64_t word = (index + (seed << 32)) * 0x9e3779b97f4a7c15;

    word = (word ^ word >> 31) * 0xd6e8feb86659fd93;
    return word ^ word >> 32;
}

/* Fills the memory and sends it to the file. Whether the kernel agrees that it has left. */
static bool store_all(uint64_t seed)
{
    for (size_t index = 0; index < BYTES / sizeof(*memory); index++)
        memory[index] = word_at(index, seed);
    return tier_move(memory, BYTES, last_tier()) == 0 && resident_pages(memory, BYTES) == 0;
}

static bool holds(uint64_t seed)
{
    for (size_t index = 0; index < BYTES / sizeof(*memory); index++)
        if (memory[index] != word_at(index, seed))
            return false;
    return true;
}

static int status_of(pid_t child)
{
    int status = -1;

    assert_int_equal(waitpid(child, &status, 0), child);
    return status;
}

static void run_command(const char *verb, char *argument)
{
    char pid[16], word[16];
    char *arguments[] = {command, word, pid, argument, NULL};
    pid_t child;

    snprintf(pid, sizeof(pid), "%d", getpid());
    snprintf(word, sizeof(word), "%s", verb);
    assert_int_equal(posix_spawn(&child, command, NULL, NULL, arguments, environ), 0);
    assert_int_equal(status_of(child), 0);
}

static int set_up(void **state)
{
    (void)state;
    memory = tier_map(BYTES);
    return !memory || tier_set("policy", "static") || tier_set("interval", "10ms") ||
           tier_set("tiers", setting + strlen("tiers="));
}

static int tear_down(void **state)
{
    (void)state;
    return tier_unmap(memory, BYTES);
}

static void random_data_leaves_memory(void **state)
{
    size_t before;

    (void)state;
    memset(memory, 1, BYTES);
    before = rss_bytes();
    assert_true(store_all(1));
    assert_in_range(rss_bytes(), 0, before - BYTES * 3 / 4);
    assert_int_equal(disk_cached_pages(), 0);
    assert_in_range(counter("file_bytes"), BYTES - 2 * MIB, BYTES);
    assert_in_range(disk_allocated_bytes(), BYTES - 2 * MIB, BYTES + MIB);
    assert_true(holds(1));
}

/* The command's request is served by a thread that does not share the program's descriptors. */
static void the_command_adds_it_and_turns_it_off(void **state)
{
    char without[] = "tiers=ram,lz4";

    (void)state;
    assert_true(store_all(1));
    run_command("set", without);
    assert_int_equal(disk_file_count(), 0);
    assert_true(holds(1));
    run_command("set", setting);
    assert_int_equal(disk_file_count(), 1);
    assert_true(store_all(2) && holds(2) && store_all(3));
    run_command("off", NULL);
    assert_int_equal(resident_pages(memory, BYTES), BYTES / page_bytes());
    assert_int_equal(counter("file_bytes"), 0);
    assert_in_range(disk_allocated_bytes(), 0, MIB / 16);
    assert_true(holds(3));
    run_command("on", NULL);
}

static void await_passes(uint64_t passes)
{
    for (uint64_t target = counter("passes") + passes; counter("passes") < target;)
        usleep(1000);
}

static void a_snapshot_survives_the_parents_writes(void **state)
{
    int start[2];
    pid_t child;

    (void)state;
    assert_true(store_all(1));
    assert_int_equal(pipe(start), 0);
    child = fork();
    if (child == 0) {
        close(start[1]);
        _exit(!(read(start[0], &(char){0}, 1) == 0 && holds(1) && store_all(4) && holds(4)));
    }
    assert_true(store_all(2) && store_all(3));
    await_passes(3);
    close(start[0]);
    close(start[1]);
    assert_int_equal(status_of(child), 0);
    while (disk_allocated_bytes() > BYTES * 3 / 2)
        await_passes(1);
    assert_true(holds(3));
}

static void a_child_goes_on_after_its_parent_is_killed(void **state)
{
    int answer[2];
    bool intact = false;
    pid_t parent;

    (void)state;
    assert_int_equal(pipe(answer), 0);
    parent = fork();
    if (parent == 0) {
        parent = getpid();
        if (!store_all(1) || fork())
            raise(SIGKILL);
        while (getppid() == parent)
            usleep(1000);
        intact = holds(1) && store_all(2) && holds(2);
        _exit(write(answer[1], &intact, 1) != 1);
    }
    close(answer[1]);
    assert_int_equal(status_of(parent), SIGKILL);
    assert_int_equal(read(answer[0], &intact, 1), 1);
    assert_true(intact);
    close(answer[0]);
}

/* The directory is root's alone, and lies outside the new root. */
static bool confine(void)
{
    closefrom(3);
    return geteuid() != 0 || (!chroot(disk_directory()) && !chdir("/") && !setuid(NOBODY));
}

static void it_works_in_a_confined_daemon(void **state)
{
    pid_t child;

    (void)state;
    if (geteuid() != 0)
        print_message("not root, so only the closing of descriptors is tested\n");
    child = fork();
    if (child == 0)
        _exit(!(store_all(1) && confine() && holds(1) && store_all(2) && holds(2)));
    assert_int_equal(status_of(child), 0);
}

#define TIER_TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

static void space_keeps_up_with_rewriting_between_passes(void **state)
{
    (void)state;
    for (uint64_t seed = 2; seed < 10; seed++) {
        assert_true(store_all(seed));
        assert_in_range(disk_allocated_bytes(), BYTES / 2, BYTES * 3 / 2);
    }
    assert_true(holds(9));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        TIER_TEST(random_data_leaves_memory),
        TIER_TEST(space_keeps_up_with_rewriting_between_passes),
        TIER_TEST(the_command_adds_it_and_turns_it_off),
        TIER_TEST(a_snapshot_survives_the_parents_writes),
        TIER_TEST(a_child_goes_on_after_its_parent_is_killed),
        TIER_TEST(it_works_in_a_confined_daemon),
    };

    if (argc != 2)
        return EXIT_FAILURE;
    command = argv[1];
    require_engine();
    snprintf(setting, sizeof(setting), "tiers=ram,lz4,lz4/file@%s", disk_directory());
    return cmocka_run_group_tests(tests, NULL, NULL);
}
