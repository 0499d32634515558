/*
 * Tells a vfork child that the process whose memory it shares has died or called exec. Our threads
 * are gone then, and any lock that they held stays taken.
 *
 * One thread of ours asks the kernel to clear a word when it ends (set_tid_address). It takes that
 * back before it ends of its own accord, so the word is cleared only if the thread is killed.
 */
#pragma once

#include <stdatomic.h>

#include "os/base.h"

/* For a thread of ours that shares the program's descriptors, and that nobody will join. */
void lifeline_take(void);
void lifeline_let_go(void);

/* The holder's thread-local storage, which is free once the line is cut. NULL if there is none. */
void *lifeline_thread_pointer(void);

/* Call when that storage is about to be freed, or to be used for other work. */
void lifeline_forget(void);

bool lifeline_is_cut(void);

/*
 * Sleeps until the line is cut, and makes the caller its holder: of several orphans, one at a time
 * gets the storage. Returns false if `cancelled` was set first. Uses no thread-local variable.
 */
bool lifeline_inherit(const atomic_bool *cancelled);

/* Makes those who sleep there look at their flags. */
void lifeline_wake(void);
