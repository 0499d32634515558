/* A stored page that has been damaged stops the process. It is never returned. */
#include <signal.h>
#include <spawn.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "store/pool.h"
#include "support/fixture.h"

static char *newest_object;
static size_t newest_bytes;

int64_t real_alloc(struct pool *pool, size_t bytes) __asm__("__real_pool_alloc");
int64_t alloc(struct pool *pool, size_t bytes) __asm__("__wrap_pool_alloc");

int64_t alloc(struct pool *pool, size_t bytes)
{
    int64_t offset = real_alloc(pool, bytes);

    if (offset >= 0) {
        newest_object = arena_address(&pool->arena, (uint64_t)offset);
        newest_bytes = bytes;
    }
    return offset;
}

RACES_BY_DESIGN __attribute__((noinline)) static void damage_newest_object(void)
{
    newest_object[newest_bytes - 1] ^= 1;
}

/* Exits with 0 only if the damaged page could be read. */
static int use_damaged_page(const char *how)
{
    char *memory;

    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    configure(TWO_RAM_TIERS);
    memory = map_text(page_bytes(), 1);
    assert_int_equal(tier_move(memory, 1, LZ4), 0);
    assert_int_equal(resident_pages(memory, 1), 0);
    damage_newest_object();
    if (strcmp(how, "recompress") == 0)
        tier_move(memory, 1, ZSTD);
    (void)*(volatile char *)memory;
    return 0;
}

static void damage_stops_the_process(void **state)
{
    char program[] = "/proc/self/exe";
    char *arguments[] = {program, *state, NULL};
    posix_spawn_file_actions_t actions;
    char message[512] = "";
    int errors[2];
    int status = 0;
    pid_t child;

    assert_int_equal(pipe(errors), 0);
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, errors[1], STDERR_FILENO);
    assert_int_equal(posix_spawn(&child, program, &actions, NULL, arguments, environ), 0);
    posix_spawn_file_actions_destroy(&actions);
    close(errors[1]);
    assert_true(read(errors[0], message, sizeof(message) - 1) > 0);
    assert_int_equal(waitpid(child, &status, 0), child);
    close(errors[0]);
    assert_true(WIFSIGNALED(status));
    assert_int_equal(WTERMSIG(status), SIGABRT);
    assert_non_null(strstr(message, "fails its checksum"));
}

int main(int argc, char **argv)
{
    static char read_it[] = "read";
    static char recompress_it[] = "recompress";
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(damage_stops_the_process, read_it),
        cmocka_unit_test_prestate(damage_stops_the_process, recompress_it),
    };

    if (argc > 1)
        return use_damaged_page(argv[1]);
    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
