/* libtier's own threads, and the loop that the background thread runs. */
#pragma once

#include "os/base.h"

/*
 * Starts the background threads, if there is managed memory and they are not running. That happens
 * by itself once the program has mapped enough; call it on other signs of a long life.
 */
void background_start(void);

/* `function` will run on the background thread, before tiering begins. */
void background_on_start(void (*function)(void));

/* Starts the threads if the program has mapped enough to be worth it. Call with no lock. */
void background_start_if_due(void);
bool background_is_started(void);

/* No thread is started from now on, in this process or its children. */
void background_forbid(void);

/* Waits until the threads, if started, are serving. */
void background_await(uint64_t timeout_ns);

/* Held by the background thread while it works. Asking for it makes that thread finish early. */
void pass_lock(void);
void pass_unlock(void);
bool pass_lock_is_wanted(void);

/* Asks for the range's pages to be brought to tier 0. Needs the map lock. */
void background_fetch(uintptr_t start, uintptr_t end);

/* The same as background_start(), but leaves the child a moment in which to exec first. */
void background_start_in_child(void);

/* Whether the program has a single thread. False if the kernel will not say. */
bool background_has_one_other_thread(void);

/* After threads_end(): starts the threads again, if they had been started. */
void background_restart(void);

/* CPU time that the background thread has used. */
uint64_t background_cpu_ns(void);
