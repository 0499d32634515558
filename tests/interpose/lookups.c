/* Ways to reach libc that would pass an ordinary wrapper by. */
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "harness.h"

static void through_the_handle_of_libc(void)
{
    void *libc = dlopen("libc.so.6", RTLD_NOW);
    ssize_t (*its_read)(int, void *, size_t) = dlsym(libc, "read");
    int (*its_madvise)(void *, size_t, int) = dlsym(libc, "madvise");
    void (*its_free)(void *) = dlsym(libc, "free");
    char *text = managed(DATA_BYTES);

    assert_int_equal(its_read(open("/dev/zero", O_RDONLY), cold_text(DATA_BYTES, 1), DATA_BYTES),
                     DATA_BYTES);
    fill_text(text, DATA_BYTES, 1);
    make_cold(text, DATA_BYTES);
    assert_int_equal(its_madvise(text, page_bytes(), MADV_DONTNEED), 0);
    assert_int_equal(text[0], 0);
    its_free(text);
}

static void from_a_plugin_that_binds_deeply(void)
{
    void *plugin = dlopen(DEEP_BOUND, RTLD_LAZY | RTLD_DEEPBIND);
    void *(*grow)(void *, size_t) = dlsym(plugin, "plugin_grow");
    long (*write_and_free)(int, void *, size_t) = dlsym(plugin, "plugin_write_and_free");
    char *block = grow(malloc(100), 4 * DATA_BYTES), copy[DATA_BYTES];
    int ends[2];

    fill_text(block, DATA_BYTES, 1);
    make_cold(block, DATA_BYTES);
    assert_int_equal(pipe(ends), 0);
    assert_int_equal(write_and_free(ends[1], block, DATA_BYTES), DATA_BYTES);
    assert_int_equal(read(ends[0], copy, DATA_BYTES), DATA_BYTES);
    assert_true(is_text(copy, DATA_BYTES, 1));
}

#ifdef __x86_64__
int old_cond_init(pthread_cond_t *condition, void *attributes);
int old_cond_wait(pthread_cond_t *condition, pthread_mutex_t *mutex);
int old_cond_signal(pthread_cond_t *condition);
int old_getaffinity(pid_t pid, cpu_set_t *cpus);
char *old_realpath(const char *path, char *resolved);
__asm__(".symver old_cond_init, pthread_cond_init@GLIBC_2.2.5\n"
        ".symver old_cond_wait, pthread_cond_wait@GLIBC_2.2.5\n"
        ".symver old_cond_signal, pthread_cond_signal@GLIBC_2.2.5\n"
        ".symver old_getaffinity, sched_getaffinity@GLIBC_2.3.3\n"
        ".symver old_realpath, realpath@GLIBC_2.2.5");

static long wait_in_the_old_way(void *condition)
{
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

    pthread_mutex_lock(&mutex);
    return old_cond_wait(condition, &mutex);
}

static void by_old_versions(void)
{
    cpu_set_t *cpus = cold_zeros(sizeof(*cpus));
    pthread_cond_t condition;
    struct sleeper sleeper;

    /* The old structure is one word. The new functions would take the rest for waiters. */
    memset(&condition, 0x55, sizeof(condition));
    assert_int_equal(old_cond_init(&condition, NULL), 0);
    sleeper_start(&sleeper, wait_in_the_old_way, &condition, SYS_futex);
    assert_int_equal(old_cond_signal(&condition), 0);
    assert_int_equal(sleeper_finish(&sleeper), 0);

    assert_int_equal(old_getaffinity(0, cpus), 0);
    assert_true(CPU_COUNT(cpus) > 0);
    assert_null(old_realpath("/", NULL));
    assert_string_equal(old_realpath(cold_string("/proc/.."), cold_zeros(PATH_MAX)), "/");
}
#endif

_Noreturn void checked_longjmp(sigjmp_buf buffer, int value) __asm__("__longjmp_chk");

static sigjmp_buf recovery;

static void jump_back(int number)
{
    checked_longjmp(recovery, number);
}

static void *fault_and_recover(void *alternate)
{
    volatile char *forbidden = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    assert_int_equal(sigaltstack(alternate, NULL), 0);
    if (!sigsetjmp(recovery, true))
        *forbidden = 1;
    return alternate;
}

/* The main thread's stack lies above any other, so the jump goes downwards. */
static void a_checked_jump_from_the_alternate_stack(void)
{
    char room[1 << 18];
    stack_t alternate = {.ss_sp = room, .ss_size = sizeof(room)};
    struct sigaction action = {.sa_handler = jump_back, .sa_flags = SA_ONSTACK};
    pthread_t thread;
    void *result = NULL;

    assert_int_equal(sigaction(SIGSEGV, &action, NULL), 0);
    assert_int_equal(pthread_create(&thread, NULL, fault_and_recover, &alternate), 0);
    assert_int_equal(pthread_join(thread, &result), 0);
    assert_ptr_equal(result, &alternate);
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(through_the_handle_of_libc),
        SCENARIO(from_a_plugin_that_binds_deeply),
#ifdef __x86_64__
        SCENARIO(by_old_versions),
#endif
        SCENARIO(a_checked_jump_from_the_alternate_stack),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
