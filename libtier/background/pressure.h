/* Pressure from outside: the limits that full nodes and the cgroup set on the `ram` tiers. */
#pragma once

#include "os/base.h"
#include "os/headroom.h"

/* True if the cgroup has a limit. */
bool pressure_update(void);

/* As in struct policy_input, at the last update. */
double pressure_level(void);

/* As last read. Any thread may ask. */
struct headroom pressure_headroom(void);
