/* The threads of this process, and the limits on how many there may be. */
#pragma once

#include "os/base.h"

/* The largest share of RLIMIT_NPROC or of a cgroup's pids.max that `more` new tasks would fill. */
double tasks_share_of_limit(unsigned more);

bool tasks_policy_is_real_time(long policy);

/* Whether any thread of the process is scheduled in real time. It takes a call for each. */
bool tasks_any_is_real_time(void);
