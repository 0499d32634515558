#include "os/lock.h"

#include <limits.h>
#include <linux/futex.h>
#include <time.h>

#include "arch/cpu.h"
#include "os/sys.h"

enum {
    UNLOCKED,
    LOCKED,
    CONTENDED
};

#define RWLOCK_EXCLUSIVE (1U << 31)

/* About as long as one fault takes; sleeping and waking a core costs several times that. */
#define LOCK_SPINS 300

static void futex_wait(atomic_uint *word, unsigned expected, const struct timespec *timeout)
{
    sys_certain(SYS_futex, word, FUTEX_WAIT_PRIVATE, expected, timeout);
}

static void futex_wake(atomic_uint *word, int threads)
{
    sys_certain(SYS_futex, word, FUTEX_WAKE_PRIVATE, threads);
}

bool lock_try(struct lock *lock)
{
    unsigned expected = UNLOCKED;

    return atomic_compare_exchange_strong(&lock->word, &expected, LOCKED);
}

void lock_acquire(struct lock *lock)
{
    for (int spin = 0; spin < LOCK_SPINS; spin++) {
        if (!lock_is_taken(lock) && lock_try(lock))
            return;
        cpu_relax();
    }
    while (atomic_exchange(&lock->word, CONTENDED) != UNLOCKED)
        futex_wait(&lock->word, CONTENDED, NULL);
}

void lock_release(struct lock *lock)
{
    if (atomic_exchange(&lock->word, UNLOCKED) == CONTENDED)
        futex_wake(&lock->word, 1);
}

bool rwlock_try_share(struct rwlock *lock)
{
    unsigned word = atomic_load(&lock->word);

    while (!(word & RWLOCK_EXCLUSIVE))
        if (atomic_compare_exchange_weak(&lock->word, &word, word + 1))
            return true;
    return false;
}

void rwlock_share(struct rwlock *lock)
{
    while (!rwlock_try_share(lock)) {
        unsigned word = atomic_load(&lock->word);

        if (word & RWLOCK_EXCLUSIVE)
            futex_wait(&lock->word, word, NULL);
    }
}

void rwlock_unshare(struct rwlock *lock)
{
    if (atomic_fetch_sub(&lock->word, 1) == RWLOCK_EXCLUSIVE + 1)
        futex_wake(&lock->word, INT_MAX);
}

void rwlock_acquire(struct rwlock *lock)
{
    unsigned word = atomic_fetch_or(&lock->word, RWLOCK_EXCLUSIVE) | RWLOCK_EXCLUSIVE;

    for (; word != RWLOCK_EXCLUSIVE; word = atomic_load(&lock->word))
        futex_wait(&lock->word, word, NULL);
}

void rwlock_release(struct rwlock *lock)
{
    atomic_fetch_and(&lock->word, ~RWLOCK_EXCLUSIVE);
    futex_wake(&lock->word, INT_MAX);
}

void event_wait(struct event *event, unsigned seen, uint64_t timeout_ns)
{
    struct timespec timeout = {(time_t)(timeout_ns / NS_PER_S), (long)(timeout_ns % NS_PER_S)};

    atomic_fetch_add(&event->waiters, 1);
    futex_wait(&event->count, seen, timeout_ns == EVENT_FOREVER ? NULL : &timeout);
    atomic_fetch_sub(&event->waiters, 1);
}

void event_signal(struct event *event)
{
    atomic_fetch_add(&event->count, 1);
    if (atomic_load(&event->waiters))
        futex_wake(&event->count, INT_MAX);
}
