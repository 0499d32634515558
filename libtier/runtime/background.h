/* libtier's own threads, and the loop that the background thread runs. */
#pragma once

#include "os/base.h"

/* Starts the threads if the program has mapped enough to be worth it. Call with no lock. */
void background_start_if_due(void);
bool background_is_started(void);

/* Waits until the threads, if started, are serving. */
void background_await(uint64_t timeout_ns);

/* Held by the background thread while it works. Asking for it makes that thread finish early. */
void pass_lock(void);
void pass_unlock(void);
bool pass_lock_is_wanted(void);

/* Asks for the range's pages to be brought to tier 0. Needs the map lock. */
void background_fetch(uintptr_t start, uintptr_t end);

/* Forgets the parent's threads. Returns whether there were any. */
bool background_after_fork_child(void);

/* CPU time that the background thread has used. */
extern _Atomic uint64_t background_cpu_ns;
