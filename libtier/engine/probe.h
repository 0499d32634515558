/* What the kernel lets this process do, found by trying. */
#pragma once

#include "os/base.h"

struct probe {
    int uffd_error;      /* why no userfaultfd may handle the kernel's own faults; 0 if one may */
    int uffd_user_error; /* the same for one that handles user-mode faults only */
    bool uffd_write_protect;
    bool uffd_move;
    int mem_error; /* why /proc/self/mem cannot fill a protected page; 0 if it can */
};

void probe_kernel(struct probe *probe);

/* The engine that `auto` takes: "uffd" or "mprotect". */
const char *probe_engine(const struct probe *probe);
