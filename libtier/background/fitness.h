/*
 * What a process may become that tiering would harm. The wrappers see it coming. This notices it
 * too when it is inherited, or is done from outside, as by chrt or prlimit.
 */
#pragma once

#include "os/base.h"

/* Whoever holds the lock on a page, or serves its fault, may be kept off the CPU. */
#define UNFIT_REAL_TIME "a real-time thread must not wait for its pages"

/* Protected pages do not count as data, so the program could use up the room to open them again. */
#define UNFIT_DATA_LIMIT                                                                           \
    "RLIMIT_DATA is set, and is safe only with a userfaultfd (see `tier doctor`)"

/* Stops tiering if either applies. Call with no lock. It looks less often where that costs more. */
void fitness_check(unsigned threads);
