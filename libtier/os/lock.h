/*
 * Futex primitives that work in signal handlers and before libc is ready. All zeroes is the initial
 * state of each. They do not block signals: see guard_call(). A vfork child that needs a lock which
 * its parent held when it died is ended with a message, since what the lock guards is half changed.
 */
#pragma once

#include <stdatomic.h>

#include "os/base.h"

struct lock {
    atomic_uint word;
};

void lock_acquire(struct lock *lock);
bool lock_try(struct lock *lock);
void lock_release(struct lock *lock);

static inline bool lock_is_taken(struct lock *lock)
{
    return atomic_load(&lock->word) != 0;
}

#define CACHE_LINE_BYTES 64

/*
 * A word that every thread writes would travel between the cores with each fault. So such a word is
 * kept once for each shard, on a cache line of its own, and threads are dealt out over the shards.
 */
#define SHARDS 32

/* The calling thread's shard, which never changes. */
unsigned own_shard(void);

/*
 * A reader-writer lock. Any number of threads may share it, and write only to their own shard when
 * they do. Acquiring it turns new readers away, and waits until the others have left.
 */
struct rwlock {
    atomic_uint acquired;
    struct {
        _Alignas(CACHE_LINE_BYTES) atomic_uint readers;
    } shards[SHARDS];
};

void rwlock_share(struct rwlock *lock);
bool rwlock_try_share(struct rwlock *lock);
void rwlock_unshare(struct rwlock *lock);
void rwlock_acquire(struct rwlock *lock); /* the caller keeps other writers away */
void rwlock_release(struct rwlock *lock);

/* In the child of a writer: the fork may have caught other threads as they were turned away. */
void rwlock_forget_readers(struct rwlock *lock);

/* Read the count, check your condition, then wait: no signal in between is lost. */
struct event {
    atomic_uint count;
    atomic_uint waiters;
};

#define EVENT_FOREVER UINT64_MAX

static inline unsigned event_read(struct event *event)
{
    return atomic_load(&event->count);
}

/* May return early. */
void event_wait(struct event *event, unsigned seen, uint64_t timeout_ns);
void event_signal(struct event *event);
