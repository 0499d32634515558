/* Running libtier's code on the program's threads, and on our own. */
#pragma once

#include <stdatomic.h>

#include "os/base.h"

#define SIGNAL_BIT(number) (UINT64_C(1) << ((number)-1))

/* glibc sends this to every thread to have it repeat a setuid, and waits for them all. */
#define SIGNAL_SETXID 33

/* zstd's encoder and a transaction need about a quarter of this. Untouched pages cost nothing. */
#define GUARD_STACK_BYTES (256 * KIB)

/*
 * Nonzero while the thread runs libtier's own code; always, on our threads. The wrappers then pass
 * calls straight on, and malloc gives memory that is never managed.
 */
extern __thread unsigned thread_inside;

/* The arguments of a guarded call. They are copied, because the caller's stack may be managed. */
struct call {
    uintptr_t start;
    size_t bytes;
    long arg[4];
    const void *input[2];
    void *output;
};

/*
 * Runs `function` where it may take libtier's locks: with signals blocked, since a handler could
 * fault and need those locks, and on a private stack, since the caller's may be small or managed.
 * Keeps errno and the floating-point state, and nests. `function` must not touch the program's
 * memory while it holds a lock.
 */
long guard_call(long (*function)(const struct call *), struct call call);

/* The same from a signal handler that already has every signal blocked. */
long guard_call_masked(long (*function)(const struct call *), struct call call);

/*
 * From now on SIGSEGV and SIGBUS stay unblocked: the kernel kills a thread that faults otherwise.
 */
void thread_expect_fault_signals(void);

/* Blocks every other signal, and returns the mask to restore. */
uint64_t thread_block_signals(void);
void thread_restore_signals(uint64_t saved);

/* For code that may wait for another thread's setuid, which in turn waits for this thread. */
uint64_t thread_block_all_but_setxid(void);

/* Has the calling thread run `function` once, at the end of its next thread_restore_signals(). */
void thread_on_restore(void (*function)(void));

/* Our own threads start with those two blocked as well. This is for one that is about to fault. */
void thread_unblock_fault_signals(void);

/* Whether the caller is one of our own threads, and not the program's. */
bool thread_is_ours(void);

/*
 * Starts a detached thread that takes no signal and has a private stack. `function` must return
 * soon once thread_must_end() is true; its sleeps are interrupted then.
 */
int thread_spawn(const char *name, void (*function)(void *), void *argument);

/* Waits until every thread that was spawned is past libc's start-up code. */
void thread_await_starts(void);

/*
 * Between these two no thread of ours is starting. pthread_create calls the program's allocator,
 * and one without fork handlers would stay locked in the child. Call the first before any fork
 * handler.
 */
void thread_pause_starts(void);
void thread_allow_starts(bool in_child);

/*
 * In a new child whose parent had a thread of ours: starts a thread without libc, on the
 * thread-local storage that the fork left of that one. It may use nothing that libc keeps for a
 * thread but errno.
 */
int thread_spawn_bare(void (*function)(void));

/*
 * Starts a thread of which neither libc nor this file keeps track. Returns its id.
 * The kernel also keeps that in `*id`, if given, for as long as the thread runs.
 */
int thread_clone(int (*function)(void *), void *argument, void *stack_top, int flags,
                 void *thread_pointer, atomic_int *id);

/* Waits until the kernel no longer counts that thread as part of the process. */
void thread_await_end(int tid);

/*
 * Has each of our threads run `function` in a signal handler, and waits for them. One caller at a
 * time, between thread_pause_starts() and thread_allow_starts().
 */
void threads_run_errand(void (*function)(void));

bool thread_must_end(void);

/* False if the program has taken away the signal that threads_end() relies on. */
bool threads_can_end(void);

/* Returns once all our threads are gone. No page is restricted, and the caller holds no lock. */
void threads_end(void);

/* Makes the caller count as a thread of ours, or as one of the program's, from now on. */
void thread_become_ours(void);
void thread_become_program(void);

/* How many threads of ours are running. */
unsigned thread_own_count(void);
