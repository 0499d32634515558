/*
 * The descriptors that libtier keeps open.
 *
 * They sit at high numbers in the program's table, where the wrappers shield them from close and
 * dup2. Our own threads work in a private table with copies of them. So nothing that the program
 * closes, by any means, stops fault service, and files that our threads open never take a number
 * that the program expects, nor pass to its children.
 */
#pragma once

#include "os/base.h"

enum fd_slot {
    FD_UFFD,
    FD_UFFD_QUIET,  /* a userfaultfd without events, for the staging areas */
    FD_UFFD_DEVICE, /* makes a userfaultfd for a child, even after root is dropped */
    FD_MEM,         /* /proc/self/mem */
    FD_SMAPS,       /* /proc/self/smaps */
    FD_STAT,        /* /proc/self/stat */
    FD_REPORT,      /* standard error, for a report after the program has closed its own */
    FD_SLOTS
};

/* Takes over `fd`. Passes on a negative `fd`, so that it can wrap the call that opens. */
int fd_keep(enum fd_slot slot, long fd);
void fd_close(enum fd_slot slot);

/* The slot's number in the calling thread's table, or -1. */
int fd_get(enum fd_slot slot);

/* The lowest number at or above `from` that is ours in the program's table, or -1. */
int fd_next_ours(unsigned from);

/* Moves our descriptor at `fd`, if any, unless the table is full. No other thread may be using it.
 */
bool fd_relocate(int fd);

/* Gives the calling thread, and the threads that it starts, the private table. */
void fd_table_make_private(void);
bool fd_table_is_private(void);
void fd_table_inherit(bool is_private);
