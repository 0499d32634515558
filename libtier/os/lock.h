/*
 * Futex primitives that work in signal handlers and before libc is ready. All zeroes is the initial
 * state of each. They do not block signals: see guard_call().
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

/* A reader-writer lock. Any number of threads may share it; acquiring it waits until none does. */
struct rwlock {
    atomic_uint word;
};

void rwlock_share(struct rwlock *lock);
bool rwlock_try_share(struct rwlock *lock);
void rwlock_unshare(struct rwlock *lock);
void rwlock_acquire(struct rwlock *lock); /* the caller keeps other writers away */
void rwlock_release(struct rwlock *lock);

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
