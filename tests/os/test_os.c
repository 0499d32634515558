#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "os/contention.h"
#include "os/fd.h"
#include "os/lock.h"
#include "os/log.h"
#include "os/mem.h"
#include "os/pageset.h"
#include "os/smaps.h"
#include "os/sys.h"
#include "os/thread.h"
#include "support/cold.h"

#define THREADS 4
#define ROUNDS 20000

static void page_ranges_have_exactly_their_members(void **state)
{
    (void)state;
    for (unsigned first = 0; first <= CHUNK_PAGES; first += 7) {
        for (unsigned end = first; end <= CHUNK_PAGES; end++) {
            struct pageset set = pageset_range(first, end);

            assert_int_equal(pageset_count(&set), end - first);
            assert_int_equal(pageset_next(&set, 0), end > first ? first : CHUNK_PAGES);
            assert_int_equal(pageset_next(&set, end), CHUNK_PAGES);
        }
    }
}

static struct lock lock;
static struct rwlock gate;
static unsigned long total;

static void *add_inside_gate(void *unused)
{
    (void)unused;
    for (unsigned round = 0; round < ROUNDS; round++) {
        rwlock_share(&gate);
        lock_acquire(&lock);
        total++;
        lock_release(&lock);
        rwlock_unshare(&gate);
    }
    return NULL;
}

static void a_lock_and_a_closed_gate_exclude(void **state)
{
    pthread_t threads[THREADS];

    (void)state;
    for (unsigned at = 0; at < THREADS; at++)
        assert_int_equal(pthread_create(&threads[at], NULL, add_inside_gate, NULL), 0);
    for (unsigned round = 0; round < ROUNDS; round++) {
        rwlock_acquire(&gate);
        assert_false(rwlock_try_share(&gate));
        total++;
        rwlock_release(&gate);
    }
    for (unsigned at = 0; at < THREADS; at++)
        pthread_join(threads[at], NULL);
    assert_int_equal(total, (THREADS + 1) * ROUNDS);
}

static void private_memory_comes_zeroed_and_is_reused(void **state)
{
    static const char zeros[64 * KIB];

    (void)state;
    for (size_t bytes = 1; bytes <= sizeof(zeros); bytes = bytes * 3 + 1) {
        char *block = mem_alloc(bytes);
        size_t held_bytes = mem_metadata_bytes();

        memset(block, 0xff, bytes);
        mem_free(block, bytes);
        block = mem_alloc(bytes);
        assert_memory_equal(block, zeros, bytes);
        assert_int_equal(mem_metadata_bytes(), held_bytes);
        mem_free(block, bytes);
    }
    assert_null(mem_alloc(SIZE_MAX / 2));
}

static long report_guard(const struct call *call)
{
    sigset_t mask;

    errno = EIO;
    pthread_sigmask(SIG_BLOCK, NULL, &mask);
    if (!thread_inside || !sigismember(&mask, SIGUSR1) || sigismember(&mask, SIGSEGV))
        return -1;
    return call->arg[0] ? guard_call(report_guard, (struct call){.arg = {call->arg[0] - 1}}) + 1
                        : 0;
}

static void guarded_calls_nest_and_leave_no_trace(void **state)
{
    sigset_t mask;

    (void)state;
    thread_expect_fault_signals();
    errno = EDOM;
    assert_int_equal(guard_call(report_guard, (struct call){.arg = {3}}), 3);
    assert_int_equal(errno, EDOM);
    assert_int_equal(thread_inside, 0);
    pthread_sigmask(SIG_BLOCK, NULL, &mask);
    assert_false(sigismember(&mask, SIGUSR1));
}

static pthread_barrier_t barrier;

static void *write_from_private_table(void *unused)
{
    (void)unused;
    fd_table_make_private();
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    return (void *)(long)(fcntl(STDOUT_FILENO, F_GETFD) < 0 && write(fd_get(FD_MEM), "x", 1) == 1);
}

static void our_threads_keep_what_the_program_closes(void **state)
{
    pthread_t thread;
    void *wrote;
    int ends[2];
    int kept;
    char got;

    (void)state;
    assert_int_equal(pipe(ends), 0);
    assert_int_equal(fd_keep(FD_MEM, ends[1]), 0);
    kept = fd_next_ours(0);
    assert_true(fd_relocate(kept));
    assert_true(fcntl(kept, F_GETFD) < 0 && fd_next_ours(0) > ends[1]);
    pthread_barrier_init(&barrier, NULL, 2);
    assert_int_equal(pthread_create(&thread, NULL, write_from_private_table, NULL), 0);
    pthread_barrier_wait(&barrier);
    fd_close(FD_MEM);
    pthread_barrier_wait(&barrier);
    pthread_join(thread, &wrote);
    assert_non_null(wrote);
    assert_int_equal(read(ends[0], &got, 1), 1);
}

static struct smaps_entry found;

static void find_entry(const struct smaps_entry *entry)
{
    if (entry->start == found.start)
        found = *entry;
}

static void smaps_counts_the_pages_that_were_touched(void **state)
{
    char *memory = mem_map(MIB);
    int fd = open("/proc/self/smaps", O_RDONLY | O_CLOEXEC);

    (void)state;
    assert_int_equal(madvise(memory, MIB, MADV_RANDOM), 0);
    memset(memory, 1, 100 * page_bytes());
    found.start = (uintptr_t)memory;
    assert_true(smaps_read(fd, find_entry) > 10);
    assert_int_equal(found.end, found.start + MIB);
    assert_true(found.readable);
    assert_int_equal(found.referenced_bytes, 100 * page_bytes());
    close(fd);
}

static void *spin(void *stop)
{
    while (!*(atomic_bool *)stop)
        ;
    return NULL;
}

/* Rivals on the same core, which they inherit. */
static void a_crowded_core_is_noticed(void **state)
{
    uint64_t began_ns = sys_thread_cpu_ns();
    cpu_set_t allowed, one = {0};
    atomic_bool stop = false;
    pthread_t rivals[2];

    (void)state;
    if (access("/proc/thread-self/schedstat", R_OK) != 0) {
        print_message("this kernel does not count a thread's wait for a core\n");
        skip();
    }
    assert_true(contention_share() == 0);
    assert_int_equal(sched_getaffinity(0, sizeof(allowed), &allowed), 0);
    CPU_SET((size_t)sched_getcpu(), &one);
    assert_int_equal(sched_setaffinity(0, sizeof(one), &one), 0);
    for (size_t at = 0; at < ARRAY_SIZE(rivals); at++)
        assert_int_equal(pthread_create(&rivals[at], NULL, spin, &stop), 0);
    while (contention_share() < 0.9F && sys_thread_cpu_ns() - began_ns < 2 * NS_PER_S)
        contention_sample();
    stop = true;
    for (size_t at = 0; at < ARRAY_SIZE(rivals); at++)
        pthread_join(rivals[at], NULL);
    assert_int_equal(sched_setaffinity(0, sizeof(allowed), &allowed), 0);
    assert_true(contention_share() >= 0.9F);
}

/* Logs a line with `ends[0]` as standard error, and returns how much arrived at `ends[1]`. */
static ssize_t bytes_logged(const int ends[2])
{
    int saved = dup(2);
    char line[256];
    ssize_t bytes;

    dup2(ends[0], 2);
    log_write(LOG_LEVEL_WARN, "a line");
    dup2(saved, 2);
    close(saved);
    close(ends[0]);
    bytes = read(ends[1], line, sizeof(line));
    close(ends[1]);
    return bytes;
}

static void the_journal_gets_the_log_and_a_client_does_not(void **state)
{
    struct sockaddr_in address = {AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    int ends[2];

    (void)state;
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
    assert_true(bytes_logged(ends) > 0);

    assert_int_equal(bind(listener, (struct sockaddr *)&address, sizeof(address)), 0);
    assert_int_equal(listen(listener, 1), 0);
    getsockname(listener, (struct sockaddr *)&address, &(socklen_t){sizeof(address)});
    ends[1] = socket(AF_INET, SOCK_STREAM, 0);
    assert_int_equal(connect(ends[1], (struct sockaddr *)&address, sizeof(address)), 0);
    ends[0] = accept(listener, NULL, NULL);
    assert_int_equal(bytes_logged(ends), 0);
    close(listener);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(page_ranges_have_exactly_their_members),
        cmocka_unit_test(a_lock_and_a_closed_gate_exclude),
        cmocka_unit_test(private_memory_comes_zeroed_and_is_reused),
        cmocka_unit_test(guarded_calls_nest_and_leave_no_trace),
        cmocka_unit_test(our_threads_keep_what_the_program_closes),
        cmocka_unit_test(smaps_counts_the_pages_that_were_touched),
        cmocka_unit_test(a_crowded_core_is_noticed),
        cmocka_unit_test(the_journal_gets_the_log_and_a_client_does_not),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
