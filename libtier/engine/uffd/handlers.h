/* The threads that serve the uffd engine's faults. */
#pragma once

#include "os/base.h"

/* Spreads them over the CPUs that the calling thread may use. */
int handlers_start(void);

/* The CPU time that they have used; 0 where there are none. */
uint64_t handlers_cpu_ns(void);

/* For a new child, where pthread_create cannot be called yet. Serves until handlers_start(). */
int handlers_start_interim(void);

/* In a new child: whether the fork caught a handler in the middle of serving the forking thread. */
bool handlers_were_interrupted(void);
