/* A program that loads libtier with dlopen, and whose calls therefore reach no wrapper. */
#include <dlfcn.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <tier.h>

#include "support/cold.h"

#define BYTES 32768

#define LOAD(function) ((__typeof__(&(function)))dlsym(library, #function))

static const char *path;

/* Without wrappers only the uffd engine is exact, so under the other nothing may move. */
static void memory_is_tiered_only_if_that_is_exact(void **state)
{
    static char copy[BYTES];
    void *library = dlopen(path, RTLD_NOW);
    unsigned char present;
    int ends[2], status;
    char *memory;
    pid_t child;

    (void)state;
    assert_non_null(library);
    memory = LOAD(tier_map)(BYTES);
    assert_non_null(memory);
    fill_text(memory, BYTES, 1);
    LOAD(tier_move)(memory, BYTES, 1);
    assert_int_equal(mincore(memory, 1, &present), 0);
    assert_int_equal(present & 1, !engine_is("uffd"));

    child = fork();
    if (child == 0)
        _exit(!is_text(memory, BYTES, 1));
    assert_true(waitpid(child, &status, 0) == child && status == 0);

    assert_int_equal(dlclose(library), 0);
    assert_int_equal(pipe(ends), 0);
    assert_int_equal(write(ends[1], memory, BYTES), BYTES);
    assert_int_equal(read(ends[0], copy, BYTES), BYTES);
    assert_true(is_text(copy, BYTES, 1));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(memory_is_tiered_only_if_that_is_exact)};

    require_engine();
    path = argv[argc - 1];
    return cmocka_run_group_tests(tests, NULL, NULL);
}
