/*
 * A heap of 1 TiB in more separate stretches than the process may have mappings. Its cold pages
 * must leave, and the kernel must still be able to use the memory between them.
 */
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <tier.h>

#include "support/cold.h"
#include "support/cpu.h"

#define PAGE ((size_t)4096)
#define CHUNK (512 * PAGE)
#define STRETCH (15 * CHUNK)
#define STRETCHES ((size_t)35000)
#define BYTES (STRETCHES * STRETCH)
#define TEXT_BYTES 256
#define GROWTH (4 * CHUNK)
#define MESSAGE "between the stretches"

/* A thread that waits in read(). */
struct reader {
    pthread_t thread;
    atomic_int tid;
    int pipe[2];
    char *buffer;
    ssize_t result;
};

static char *heap;
static struct reader early_readers[2];

static char *stretch(size_t number)
{
    return heap + number * STRETCH;
}

/* Memory that nothing has touched: beside the used page of a stretch, or far from it. */
static char *unused(bool far)
{
    static size_t next = STRETCHES / 2;

    return stretch(next++) + (far ? 5 * CHUNK : PAGE);
}

static void *read_once(void *argument)
{
    struct reader *reader = argument;

    reader->tid = gettid();
    reader->result = read(reader->pipe[0], reader->buffer, sizeof(MESSAGE));
    return NULL;
}

static bool is_reading(int tid)
{
    char path[64], call[16] = "";
    FILE *file;

    snprintf(path, sizeof(path), "/proc/self/task/%d/syscall", tid);
    file = fopen(path, "re");
    assert_non_null(file);
    assert_non_null(fgets(call, sizeof(call), file));
    fclose(file);
    return strncmp(call, "0 ", 2) == 0;
}

static void start_reading(struct reader *reader, char *buffer)
{
    reader->buffer = buffer;
    assert_int_equal(pipe(reader->pipe), 0);
    assert_int_equal(pthread_create(&reader->thread, NULL, read_once, reader), 0);
    while (!reader->tid || !is_reading(reader->tid))
        sched_yield();
}

static void finish_reading(struct reader *reader)
{
    assert_int_equal(write(reader->pipe[1], MESSAGE, sizeof(MESSAGE)), sizeof(MESSAGE));
    assert_int_equal(pthread_join(reader->thread, NULL), 0);
    assert_int_equal(reader->result, sizeof(MESSAGE));
    assert_string_equal(reader->buffer, MESSAGE);
    close(reader->pipe[0]);
    close(reader->pipe[1]);
}

static bool kernel_can_write(char *buffer)
{
    int ends[2];
    bool done;

    if (pipe(ends))
        return false;
    done = write(ends[1], MESSAGE, sizeof(MESSAGE)) == sizeof(MESSAGE) &&
           read(ends[0], buffer, sizeof(MESSAGE)) == sizeof(MESSAGE) && !strcmp(buffer, MESSAGE);
    close(ends[0]);
    close(ends[1]);
    return done;
}

/* Passes no wrapper, as when the kernel uses memory long after the call that named it. */
static bool kernel_can_write_unseen(char *buffer)
{
    return bare_system_call(SYS_getcwd, buffer, PAGE, 0) > 0;
}

static bool is_intact(void)
{
    for (size_t number = 0; number < STRETCHES; number++)
        if (!is_text(stretch(number), TEXT_BYTES, number))
            return false;
    return true;
}

static size_t resident_stretches(void)
{
    size_t count = 0;

    for (size_t number = 0; number < STRETCHES; number++)
        count += resident_pages(stretch(number), PAGE);
    return count;
}

static int set_up(void **state)
{
    (void)state;
    heap = mmap(NULL, BYTES + GROWTH, PROT_READ | PROT_WRITE,
                MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (heap == MAP_FAILED || madvise(heap, BYTES + GROWTH, MADV_NOHUGEPAGE))
        return -1;
    for (size_t number = 0; number < STRETCHES; number++)
        fill_text(stretch(number), TEXT_BYTES, number);
    start_reading(&early_readers[0], unused(false));
    start_reading(&early_readers[1], unused(true));
    tier_move(heap, BYTES, last_tier());
    return 0;
}

/* Under `sigsegv` each stretch that leaves takes three of the 32,765 mappings that libtier may use.
 */
static size_t most_resident(void)
{
    const char *mechanism = getenv("TEST_MECHANISM");

    return mechanism && strcmp(mechanism, "sigsegv") == 0 ? STRETCHES - 10000 : 0;
}

static void every_cold_page_leaves(void **state)
{
    (void)state;
    assert_in_range(resident_stretches(), 0, most_resident());
}

static void calls_that_were_waiting_succeed(void **state)
{
    (void)state;
    finish_reading(&early_readers[0]);
    finish_reading(&early_readers[1]);
}

static void unused_memory_can_be_used(void **state)
{
    (void)state;
    for (int far = 0; far < 2; far++) {
        volatile char *read_first = unused(far), *written_first = unused(far);

        assert_int_equal(*read_first, 0);
        *read_first = 1;
        *written_first = 2;
        assert_int_equal(*read_first + *written_first, 3);
        assert_true(kernel_can_write(unused(far) + PAGE - 2));
    }
}

static void a_buffer_may_be_discarded_during_a_call(void **state)
{
    (void)state;
    for (int far = 0; far < 2; far++) {
        struct reader reader = {0};

        start_reading(&reader, unused(far));
        assert_int_equal(madvise(reader.buffer, PAGE, MADV_DONTNEED), 0);
        finish_reading(&reader);
    }
}

static void memory_that_the_kernel_keeps_stays_usable(void **state)
{
    (void)state;
    for (int far = 0; far < 2; far++) {
        stack_t stack = {.ss_sp = unused(far), .ss_size = 16 * PAGE}, old;

        assert_int_equal(sigaltstack(&stack, &old), 0);
        assert_true(kernel_can_write_unseen((char *)stack.ss_sp + 8 * PAGE));
        assert_int_equal(sigaltstack(&old, NULL), 0);
    }
}

static void protection_and_growth_work(void **state)
{
    char *closed = unused(true);

    (void)state;
    assert_int_equal(mprotect(closed, PAGE, PROT_READ), 0);
    assert_int_equal(*closed, 0);
    assert_false(kernel_can_write(closed));
    assert_int_equal(mprotect(closed, PAGE, PROT_READ | PROT_WRITE), 0);
    assert_true(kernel_can_write(closed));

    assert_int_equal(munmap(heap + BYTES, GROWTH), 0);
    assert_ptr_equal(mremap(heap + BYTES - CHUNK, CHUNK, CHUNK + GROWTH, 0), heap + BYTES - CHUNK);
    heap[BYTES + CHUNK] = 1;
    assert_true(kernel_can_write(heap + BYTES + 3 * CHUNK));
}

static void a_child_has_the_pages_and_keeps_them_cold(void **state)
{
    int status = -1;
    pid_t child;

    (void)state;
    child = fork();
    if (child == 0)
        _exit(!(resident_stretches() <= most_resident() && !*unused(true) &&
                kernel_can_write(unused(true)) && is_intact()));
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
}

static void bringing_all_back_leaves_no_trap(void **state)
{
    (void)state;
    assert_int_equal(tier_set("tiers", "ram,lz4/zbud"), 0);
    assert_int_equal(resident_stretches(), STRETCHES);
    assert_true(kernel_can_write_unseen(unused(false)));
    assert_true(kernel_can_write_unseen(unused(true)));
    assert_true(is_intact());
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_cold_page_leaves),
        cmocka_unit_test(calls_that_were_waiting_succeed),
        cmocka_unit_test(unused_memory_can_be_used),
        cmocka_unit_test(a_buffer_may_be_discarded_during_a_call),
        cmocka_unit_test(memory_that_the_kernel_keeps_stays_usable),
        cmocka_unit_test(protection_and_growth_work),
        cmocka_unit_test(a_child_has_the_pages_and_keeps_them_cold),
        cmocka_unit_test(bringing_all_back_leaves_no_trap),
    };

    require_engine();
    return cmocka_run_group_tests(tests, set_up, NULL);
}
