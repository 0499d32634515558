/* A thread sleeps on a lock, the lock's page is evicted if it may be, and a signal wakes the
 * thread. */
#include <errno.h>
#include <linux/futex.h>
#include <sched.h>
#include <semaphore.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <threads.h>
#include <time.h>
#include <unistd.h>

#include "harness.h"

static struct locks {
    pthread_mutex_t mutex;
    pthread_cond_t condition;
    pthread_rwlock_t rwlock;
    pthread_barrier_t barrier;
    pthread_once_t once;
    sem_t semaphore;
    mtx_t mtx;
    int word;
} * locks;

static struct timespec *deadline;
static struct sleeper sleeper;

static void make_locks(void)
{
    locks = managed(sizeof(*locks));
    *locks = (struct locks){.mutex = PTHREAD_MUTEX_INITIALIZER,
                            .condition = PTHREAD_COND_INITIALIZER,
                            .rwlock = PTHREAD_RWLOCK_INITIALIZER,
                            .once = PTHREAD_ONCE_INIT};
    pthread_barrier_init(&locks->barrier, NULL, 2);
    sem_init(&locks->semaphore, 0, 0);
    mtx_init(&locks->mtx, mtx_plain);
    deadline = COLD(struct timespec, time(NULL) + 600, 0);
    make_cold(locks, sizeof(*locks));
}

static void put_to_sleep(long (*function)(void *))
{
    sleeper_start(&sleeper, function, NULL, SYS_futex);
    try_to_evict(locks, sizeof(*locks));
    sleeper_disturb(&sleeper, SYS_futex);
    try_to_evict(locks, sizeof(*locks));
}

/*
 * Once nobody waits, the page may go again. Where both threads faulted on it and one fault woke
 * both, a uffd handler may still have the other to serve, and bring the page back once more.
 */
static void finish(void)
{
    assert_int_equal(sleeper_finish(&sleeper), 0);
    while (resident_pages(locks, sizeof(*locks)))
        try_to_evict(locks, sizeof(*locks));
}

#define SLEEPER(name, expression)                                                                  \
    static long name(void *unused)                                                                 \
    {                                                                                              \
        (void)unused;                                                                              \
        return (expression);                                                                       \
    }

static void do_nothing(void)
{
}

SLEEPER(lock_mutex, pthread_mutex_lock(&locks->mutex))
SLEEPER(lock_mutex_until, pthread_mutex_timedlock(&locks->mutex, deadline))
SLEEPER(lock_mtx, mtx_lock(&locks->mtx))
SLEEPER(lock_to_read, pthread_rwlock_rdlock(&locks->rwlock))
SLEEPER(lock_to_write, pthread_rwlock_wrlock(&locks->rwlock))
SLEEPER(await_condition, pthread_mutex_lock(&locks->mutex) ||
                             pthread_cond_timedwait(&locks->condition, &locks->mutex, deadline))
SLEEPER(await_barrier, pthread_barrier_wait(&locks->barrier) > 0)
SLEEPER(await_once, pthread_once(&locks->once, do_nothing))
SLEEPER(await_semaphore, sem_wait(&locks->semaphore))
SLEEPER(await_word, syscall(SYS_futex, &locks->word, FUTEX_WAIT, 0, NULL, NULL, 0))

static void contend_for_mutex(long (*function)(void *))
{
    assert_int_equal(pthread_mutex_lock(&locks->mutex), 0);
    put_to_sleep(function);
    assert_int_equal(pthread_mutex_unlock(&locks->mutex), 0);
}

static void mutex(void)
{
    make_locks();
    contend_for_mutex(lock_mutex);
    finish();
}

static void mutex_with_deadline(void)
{
    make_locks();
    contend_for_mutex(lock_mutex_until);
    finish();
}

static void make_special_mutex(int (*set)(pthread_mutexattr_t *, int), int value)
{
    pthread_mutexattr_t attributes;

    make_locks();
    pthread_mutexattr_init(&attributes);
    assert_int_equal(set(&attributes, value), 0);
    assert_int_equal(pthread_mutex_init(&locks->mutex, &attributes), 0);
}

static void mutex_that_checks_errors(void)
{
    make_special_mutex(pthread_mutexattr_settype, PTHREAD_MUTEX_ERRORCHECK);
    assert_int_equal(pthread_mutex_lock(&locks->mutex), 0);
    make_cold(locks, sizeof(*locks));
    assert_int_equal(pthread_mutex_lock(&locks->mutex), EDEADLK);
}

static void mutex_that_inherits_priority(void)
{
    make_special_mutex(pthread_mutexattr_setprotocol, PTHREAD_PRIO_INHERIT);
    contend_for_mutex(lock_mutex);
    assert_int_equal(sleeper_finish(&sleeper), 0);
}

static void *die_as_owner(void *unused)
{
    pthread_mutex_lock(&locks->mutex);
    try_to_evict(locks, sizeof(*locks));
    return unused;
}

static void robust_mutex(void)
{
    pthread_t owner;

    make_special_mutex(pthread_mutexattr_setrobust, PTHREAD_MUTEX_ROBUST);
    assert_int_equal(pthread_create(&owner, NULL, die_as_owner, NULL), 0);
    assert_int_equal(pthread_join(owner, NULL), 0);
    assert_int_equal(pthread_mutex_lock(&locks->mutex), EOWNERDEAD);
}

static void c11_mutex(void)
{
    make_locks();
    mtx_lock(&locks->mtx);
    put_to_sleep(lock_mtx);
    mtx_unlock(&locks->mtx);
    finish();
}

static void contend_for_rwlock(long (*function)(void *))
{
    make_locks();
    pthread_rwlock_wrlock(&locks->rwlock);
    put_to_sleep(function);
    pthread_rwlock_unlock(&locks->rwlock);
    finish();
}

static void rwlock(void)
{
    contend_for_rwlock(lock_to_read);
    contend_for_rwlock(lock_to_write);
}

static void condition(void)
{
    make_locks();
    put_to_sleep(await_condition);
    pthread_cond_signal(&locks->condition);
    finish();
}

static void barrier(void)
{
    make_locks();
    put_to_sleep(await_barrier);
    pthread_barrier_wait(&locks->barrier);
    finish();
}

static void keep_another_waiting(void)
{
    put_to_sleep(await_once);
}

static void once(void)
{
    make_locks();
    pthread_once(&locks->once, keep_another_waiting);
    finish();
}

static void semaphore(void)
{
    make_locks();
    put_to_sleep(await_semaphore);
    sem_post(&locks->semaphore);
    finish();
}

static void futex(void)
{
    long woken;

    make_locks();
    put_to_sleep(await_word);
    /* A thread that sleeps in the fault on the word is in the call, but not yet in the queue. */
    while ((woken = syscall(SYS_futex, &locks->word, FUTEX_WAKE, 1, NULL, NULL, 0)) == 0)
        sched_yield();
    assert_int_equal(woken, 1);
    finish();
}

static long futex_call(int *word, int operation, int value, long other, int *second, int last)
{
    return syscall(SYS_futex, word, operation | FUTEX_PRIVATE_FLAG, value, other, second, last);
}

/* Cold, or never touched but among cold pages. */
static int *absent_word(bool untouched)
{
    char *pages = managed(2 * page_bytes());

    memset(pages, 0, 2 * page_bytes());
    make_cold(pages, 2 * page_bytes());
    if (untouched)
        assert_int_equal(madvise(pages, page_bytes(), MADV_DONTNEED), 0);
    return (int *)pages;
}

/* In these operations the kernel writes to the word, and cannot wait for a fault of ours. */
static void futex_that_the_kernel_writes(void)
{
    const int set_to_seven = FUTEX_OP(FUTEX_OP_SET, 7, FUTEX_OP_CMP_EQ, 0);
    int plain = 0;

    for (int untouched = 0; untouched < 2; untouched++) {
        int *word = absent_word(untouched);

        assert_int_equal(futex_call(word, FUTEX_LOCK_PI, 0, 0, NULL, 0), 0);
        assert_int_equal(*word, gettid());
        make_cold(word, sizeof(*word));
        assert_int_equal(futex_call(word, FUTEX_UNLOCK_PI, 0, 0, NULL, 0), 0);
        assert_int_equal(*word, 0);

        word = absent_word(untouched);
        assert_int_equal(futex_call(word, FUTEX_TRYLOCK_PI, 0, 0, NULL, 0), 0);
        assert_int_equal(*word, gettid());

        word = absent_word(untouched);
        assert_int_equal(futex_call(&plain, FUTEX_WAKE_OP, 1, 1, word, set_to_seven), 0);
        assert_int_equal(*word, 7);

        /* Read back, and so write-protected. */
        make_cold(word, sizeof(*word));
        assert_int_equal(*(volatile int *)word, 7);
        assert_int_equal(futex_call(&plain, FUTEX_WAKE_OP, 1, 1, word, set_to_seven), 0);

        word = absent_word(untouched);
        assert_int_equal(futex_call(&plain, FUTEX_CMP_REQUEUE_PI, 1, 1, word, 0), 0);
    }
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(mutex),
        SCENARIO(mutex_with_deadline),
        SCENARIO(mutex_that_checks_errors),
        SCENARIO(mutex_that_inherits_priority),
        SCENARIO(robust_mutex),
        SCENARIO(c11_mutex),
        SCENARIO(rwlock),
        SCENARIO(condition),
        SCENARIO(barrier),
        SCENARIO(once),
        SCENARIO(semaphore),
        SCENARIO(futex),
        SCENARIO(futex_that_the_kernel_writes),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
