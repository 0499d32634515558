/* The threads that serve the uffd engine's faults. */
#pragma once

#include "os/base.h"

/* Spreads them over the CPUs that the calling thread may use. */
int handlers_start(void);

/* Starts more as the program gets more threads. Does nothing under the other engines. */
void handlers_keep_up_with(unsigned program_threads);

/* The CPU time that they have used; 0 where there are none. */
uint64_t handlers_cpu_ns(void);

/* For a new child, where pthread_create cannot be called yet. Serves until handlers_start(). */
int handlers_start_interim(void);

/* In a new child: whether the fork caught a handler in the middle of serving the forking thread. */
bool handlers_were_interrupted(void);

/* Whether faults are served by threads, which die with the process. */
bool handlers_are_needed(void);

/*
 * For a vfork child that has outlived the handlers: serves on the calling thread until the child
 * execs or exits.
 */
_Noreturn void handlers_take_over(void);
