/*
 * Holds keep memory fit for a system call: mapped, unprotected and in place until the hold ends.
 *
 *     struct hold hold;
 *     hold_begin(&hold);
 *     hold_range(&hold, buffer, bytes, HOLD_WRITE);
 *     result = next_read(fd, buffer, bytes);
 *     hold_end(&hold);
 *
 * Where the engine serves the kernel's faults and takes frames by UFFDIO_MOVE, most calls need no
 * hold. enum hold_kind names those that still do.
 *
 * They nest, work in signal handlers, keep errno, and take any address and size. One that a longjmp
 * or a cancellation leaves behind keeps its pages mapped for longer, and does no other harm.
 */
#pragma once

#include "space/hold_table.h"

enum hold_access {
    HOLD_READ,  /* the kernel reads the range */
    HOLD_WRITE, /* it may write, too */
};

enum hold_kind {
    HOLD_IF_NEEDED,
    /*
     * The kernel may take references to the frames and write to them later, as in direct I/O. No
     * protection stops that, and UFFDIO_MOVE sees only some of them.
     */
    HOLD_IN_PLACE,
    /* The kernel cannot wait for a fault there, or nobody may be left to serve one. */
    HOLD_OPEN,
};

struct hold {
    unsigned depth;
    enum hold_kind kind; /* HOLD_IF_NEEDED at first; may be changed between ranges */
};

void hold_begin(struct hold *hold);
void hold_range(struct hold *hold, const void *start, size_t bytes, enum hold_access access);
void hold_end(struct hold *hold);

/* Whether `addr` lies in managed memory. Slower than hold_range(). */
bool hold_is_managed(const void *addr);
