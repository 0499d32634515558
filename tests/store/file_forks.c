/* A child reads its snapshot from a store in a file, whatever its parent does meanwhile. */
#include <errno.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "disk.h"
#include "file_store.h"
#include "store/leases.h"

#define NOBODY 65534

static pid_t fork_with_stores(void)
{
    pid_t child;

    stores_before_fork();
    child = fork();
    stores_after_fork(child == 0);
    assert_true(child >= 0);
    return child;
}

/* A descendant that checks its snapshot once `start` is closed, and then answers and ends. */
struct reader {
    int start, answer;
};

static struct reader fork_reader(unsigned generations)
{
    int start[2], answer[2];
    pid_t child;

    assert_int_equal(pipe(start), 0);
    assert_int_equal(pipe(answer), 0);
    child = fork_with_stores();
    if (child == 0) {
        bool intact;

        close(start[1]);
        while (--generations)
            if (fork_with_stores())
                _exit(0);
        intact = read(start[0], &(char){0}, 1) == 0 && all_are_intact();
        for (unsigned index = 0; intact && index < PAGES; index += 2)
            intact = put(index) == 0;
        intact = intact && all_are_intact();
        _exit(write(answer[1], &intact, 1) != 1);
    }
    close(start[0]);
    close(answer[1]);
    return (struct reader){start[1], answer[0]};
}

/* The kernel takes a process's memory away before it closes its files. */
static void finish_reader(struct reader reader)
{
    bool intact = false;

    close(reader.start);
    assert_int_equal(read(reader.answer, &intact, 1), 1);
    assert_true(intact);
    assert_int_equal(read(reader.answer, &intact, 1), 0);
    close(reader.answer);
    wait(NULL);
}

static void descendants_keep_their_snapshots(void **state)
{
    (void)state;
    for (unsigned generations = 1; generations <= 2; generations++) {
        struct reader reader;
        size_t snapshot_bytes;

        put_all();
        reclaim_all();
        snapshot_bytes = disk_allocated_bytes();
        reader = fork_reader(generations);
        put_all();
        put_all();
        reclaim_all();
        /* The snapshot stays, and what came and went since does not. */
        assert_in_range(disk_allocated_bytes(), snapshot_bytes * 3 / 2, snapshot_bytes * 5 / 2);
        finish_reader(reader);
        reclaim_all();
        assert_compact();
        assert_true(all_are_intact());
    }
}

static void children_may_outnumber_the_leases(void **state)
{
    pid_t sleepers[MAX_LEASES];
    struct reader reader;

    (void)state;
    put_all();
    for (size_t i = 0; i < ARRAY_SIZE(sleepers); i++)
        while (!(sleepers[i] = fork_with_stores()))
            pause();
    put_all();
    reader = fork_reader(1);
    for (size_t i = 0; i < ARRAY_SIZE(sleepers); i++) {
        kill(sleepers[i], SIGKILL);
        waitpid(sleepers[i], NULL, 0);
    }
    put_all();
    reclaim_all();
    finish_reader(reader);
    reclaim_all();
    assert_compact();
}

static void without_a_lease_the_snapshot_is_kept(void **state)
{
    struct reader reader;

    (void)state;
    put_all();
    capture_errors();
    fail_calls(SYS_shmget, -ENOSYS);
    reader = fork_reader(1);
    assert_one_warning("keeps the disk space");
    put_all();
    reclaim_all();
    finish_reader(reader);
}

/* The lease is root's. Only the effective user changes, so that the next test has root again. */
static void a_lease_ends_after_root_is_dropped(void **state)
{
    struct reader reader;

    (void)state;
    if (geteuid() != 0) {
        print_message("skipped: only root can change user\n");
        skip();
    }
    put_all();
    reader = fork_reader(1);
    assert_int_equal(seteuid(NOBODY), 0);
    put_all();
    finish_reader(reader);
    reclaim_all();
    assert_int_equal(seteuid(0), 0);
    assert_compact();
}

static void a_child_outlives_the_store(void **state)
{
    struct reader reader;

    put_all();
    reader = fork_reader(1);
    assert_int_equal(close_store(state) || open_store(state), 0);
    finish_reader(reader);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(descendants_keep_their_snapshots),
        STORE_TEST(children_may_outnumber_the_leases),
        STORE_TEST(without_a_lease_the_snapshot_is_kept),
        STORE_TEST(a_lease_ends_after_root_is_dropped),
        STORE_TEST(a_child_outlives_the_store),
    };

    disk_directory();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
