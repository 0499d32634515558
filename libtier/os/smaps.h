/* Reading /proc/PID/smaps, which sums up the accessed bits of each VMA. */
#pragma once

#include "os/base.h"

struct smaps_entry {
    uintptr_t start, end;
    bool readable;
    bool io_uring;
    uint64_t referenced_bytes, huge_bytes, shared_bytes;
};

/* Reads `fd` from its start. Returns the number of VMAs, or a negative errno. */
long smaps_read(int fd, void (*visit)(const struct smaps_entry *entry));
