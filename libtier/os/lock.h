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

/* Any number of threads may be inside a gate. Closing it waits until none is. */
struct gate {
    atomic_uint word;
};

void gate_enter(struct gate *gate);
bool gate_try_enter(struct gate *gate);
void gate_leave(struct gate *gate);
void gate_close(struct gate *gate); /* one closer at a time */
void gate_open(struct gate *gate);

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
