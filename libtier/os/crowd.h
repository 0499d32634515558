/* Whether a thread's work takes a core that others are waiting for. For one thread only. */
#pragma once

#include "os/base.h"

/* Call it now and then in the midst of the work. */
void crowd_sample(void);

/* The share of the thread's recent CPU time in which it did. 0 if the kernel will not say. */
float crowd_share(void);
