/* How much more memory the process may use before the kernel steps in. */
#pragma once

#include "os/base.h"

struct headroom {
    uint64_t limit_bytes; /* 0 if there is none */
    uint64_t used_bytes;  /* without the page cache and slab that the kernel can drop */
};

/* The limit that is nearest to being reached, among the process's cgroup and those above it. */
struct headroom headroom_of_cgroup(void);

/* The same, with /proc and /sys looked up in the directory `root`. */
struct headroom headroom_of_cgroup_under(const char *root);

/* The less of that and of what the machine has available. UINT64_MAX if neither can be read. */
uint64_t headroom_free_bytes(void);
