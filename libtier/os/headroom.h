/* How much memory and CPU time the process may use before the kernel steps in. */
#pragma once

#include "os/base.h"

struct headroom {
    uint64_t limit_bytes; /* 0 if there is none */
    uint64_t used_bytes;  /* without the page cache and slab that the kernel can drop */
};

/* The limit that is nearest to being reached, among the process's cgroup and those above it. */
struct headroom headroom_of_cgroup(void);

/* The less of what that leaves and what the machine has available. UINT64_MAX if unknown. */
uint64_t headroom_free_bytes(void);

/*
 * How many CPUs the cgroups' quota (cpu.max) can keep busy: rounded down, but at least 1. UINT_MAX
 * without a quota. It reads a file for each level of the hierarchy.
 */
unsigned headroom_cpus(void);

/* For tests: the same, with /proc and /sys looked up in the directory `root`. */
struct headroom headroom_of_cgroup_under(const char *root);
unsigned headroom_cpus_under(const char *root);

/* The largest share of any pids.max above the process that `more` new tasks would fill. */
double headroom_task_share_under(const char *root, unsigned more);
