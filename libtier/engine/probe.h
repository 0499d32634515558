/* What the kernel lets this process do, found by trying. */
#pragma once

#include "os/base.h"

struct probe {
    int uffd_error;      /* why no userfaultfd may handle the kernel's own faults; 0 if one may */
    int uffd_user_error; /* the same for one that handles user-mode faults only */
    bool uffd_write_protect;
    bool uffd_move; /* offered, and without a known way to corrupt memory */
    bool guards;    /* guard regions */
    int mem_error;  /* why /proc/self/mem cannot fill a protected page; 0 if it can */
};

/* Faults of the kernel that no feature bit shows, and that cannot be tried without harm. */
enum kernel_fix {
    FIX_MOVE_SWAP_CACHE,  /* UFFDIO_MOVE no longer mixes up pages that are being swapped */
    FIX_MOVE_PINNED_HUGE, /* it refuses a pinned huge page, instead of trying for ever */
    FIX_MERGE_PROTECTION, /* KSM keeps the write protection of a page that it merges */
};

/* Goes by the release number, so a fix that a distribution has backported is not counted. */
bool release_has_fix(const char *release, enum kernel_fix fix);
bool kernel_has_fix(enum kernel_fix fix);

void probe_kernel(struct probe *probe);

/* The engine that `auto` takes: "uffd" or "mprotect". */
const char *probe_engine(const struct probe *probe);
