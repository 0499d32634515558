/* Where the handlers run, and which of them a fault wakes. Handlers are known by their number. */
#pragma once

#include "os/base.h"

#define MAX_LISTENERS 8

/* Before the handlers start. Chooses a CPU for each, and returns how many there should be. */
unsigned listeners_plan(void);

/*
 * The rest is called by the handler itself. One that was not planned, and does not join, passes
 * MAX_LISTENERS as its number. Every message wakes it.
 */
void listener_join(unsigned number);
void listener_leave(unsigned number);

/* Sleeps until the userfaultfd may have a message. A negative timeout sets no limit. */
void listener_wait(unsigned number, int timeout_ms);

/* After serving a fault, and before waking its thread. */
void listener_note_fault(unsigned number, unsigned tid);
