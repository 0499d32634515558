#include "os/lock.h"

#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <time.h>

#include "arch/cpu.h"
#include "os/lifeline.h"
#include "os/log.h"
#include "os/sys.h"

enum {
    UNLOCKED,
    LOCKED,
    CONTENDED
};

/* About as long as one fault takes; sleeping and waking a core costs several times that. */
#define LOCK_SPINS 300

/* An orphan's own threads hold no lock for this long. */
#define ORPHAN_PATIENCE_S 2

static long futex_wait(atomic_uint *word, unsigned expected, const struct timespec *timeout)
{
    return sys_certain(SYS_futex, word, FUTEX_WAIT_PRIVATE, expected, timeout);
}

static void wait_for_owner(atomic_uint *word, unsigned expected)
{
    bool orphaned = lifeline_is_cut();

    if (futex_wait(word, expected, &(struct timespec){ORPHAN_PATIENCE_S, 0}) == -ETIMEDOUT &&
        orphaned)
        log_fatal("the parent of this vfork child died while it was moving a page. Stopping, so "
                  "that the child sees no wrong data");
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
        wait_for_owner(&lock->word, CONTENDED);
}

void lock_release(struct lock *lock)
{
    if (atomic_exchange(&lock->word, UNLOCKED) == CONTENDED)
        futex_wake(&lock->word, 1);
}

unsigned own_shard(void)
{
    static atomic_uint dealt;
    static __thread unsigned shard_plus_one;

    if (!shard_plus_one)
        shard_plus_one = dealt++ % SHARDS + 1;
    return shard_plus_one - 1;
}

/* A reader counts itself and then looks for a writer; a writer does the reverse. One sees the
 * other. */
bool rwlock_try_share(struct rwlock *lock)
{
    if (lock->acquired)
        return false;
    lock->shards[own_shard()].readers++;
    if (!lock->acquired)
        return true;
    rwlock_unshare(lock);
    return false;
}

void rwlock_share(struct rwlock *lock)
{
    while (!rwlock_try_share(lock))
        wait_for_owner(&lock->acquired, true);
}

void rwlock_unshare(struct rwlock *lock)
{
    atomic_uint *readers = &lock->shards[own_shard()].readers;

    if (--*readers == 0 && lock->acquired)
        futex_wake(readers, 1);
}

void rwlock_acquire(struct rwlock *lock)
{
    lock->acquired = true;
    for (unsigned shard = 0; shard < SHARDS; shard++)
        for (unsigned readers; (readers = lock->shards[shard].readers);)
            wait_for_owner(&lock->shards[shard].readers, readers);
}

void rwlock_release(struct rwlock *lock)
{
    lock->acquired = false;
    futex_wake(&lock->acquired, INT_MAX);
}

void rwlock_forget_readers(struct rwlock *lock)
{
    for (unsigned shard = 0; shard < SHARDS; shard++)
        lock->shards[shard].readers = 0;
}

void event_wait(struct event *event, unsigned seen, uint64_t timeout_ns)
{
    /* Always with a timeout, since only then does a signal end the wait: see threads_end(). */
    struct timespec timeout = {(time_t)(timeout_ns / NS_PER_S), (long)(timeout_ns % NS_PER_S)};

    atomic_fetch_add(&event->waiters, 1);
    futex_wait(&event->count, seen, &timeout);
    atomic_fetch_sub(&event->waiters, 1);
}

void event_signal(struct event *event)
{
    atomic_fetch_add(&event->count, 1);
    if (atomic_load(&event->waiters))
        futex_wake(&event->count, INT_MAX);
}
