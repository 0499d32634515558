/*
 * The signal mask that the program sees.
 *
 * The kernel kills a thread that faults with SIGSEGV or SIGBUS blocked, so they never are. While
 * the program believes that either is, the kernel's mask has a marker instead: SIGSTKFLT, which
 * Linux never raises. A thread-local note says which of the three the marker stands for. The marker
 * follows all that saves and restores masks unseen: the return from a handler, siglongjmp,
 * swapcontext.
 */
#pragma once

#include "engine/signals/signals.h"

#define MASK_FAULTS (signals_bit(SIGSEGV) | signals_bit(SIGBUS))
#define MASK_MARKER signals_bit(SIGSTKFLT)
#define MASK_VIRTUAL (MASK_FAULTS | MASK_MARKER)

/* The part of MASK_VIRTUAL that the marker stands for, or 0 if that is not known. */
extern __thread uint64_t mask_note;

static inline uint64_t mask_of(const sigset_t *set)
{
    return set->__val[0];
}

static inline void mask_store(sigset_t *set, uint64_t mask)
{
    set->__val[0] = mask;
}

static inline uint64_t mask_for_kernel(uint64_t mask)
{
    return mask & MASK_VIRTUAL ? (mask & ~MASK_FAULTS) | MASK_MARKER : mask;
}

uint64_t mask_for_program(uint64_t kernel_mask);

/* sigprocmask() as the program sees it, for a valid `how`. Returns the old mask. */
uint64_t mask_change(int how, uint64_t mask);

/* Takes over the calling thread's mask, in which the two signals may really be blocked. */
void mask_adopt(void);

/* A signal that was sent while blocked waits in the thread that received it. */
void mask_defer(const siginfo_t *info);
uint64_t mask_deferred(void);

/* Takes a deferred signal that is in `wanted`. Returns its number, or 0. */
int mask_take_deferred(uint64_t wanted, siginfo_t *info);

/* Sends the deferred signals that are not in `blocked` again. Returns whether there were any. */
bool mask_release_deferred(uint64_t blocked);

/* Queues a signal for the calling thread. */
void mask_resend(const siginfo_t *info);
