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

#define FD_MAX_FILES 8

enum fd_slot {
    FD_UFFD,
    FD_UFFD_QUIET,  /* a userfaultfd without events, for the staging areas */
    FD_UFFD_DEVICE, /* makes a userfaultfd for a child, even after root is dropped */
    FD_MEM,         /* /proc/self/mem */
    FD_SMAPS,       /* /proc/self/smaps */
    FD_STAT,        /* /proc/self/stat */
    FD_TASKS,       /* /proc/self/task */
    FD_REPORT,      /* standard error, for a report after the program has closed its own */
    FD_PROGRAM_END, /* of the socket pair that carries files from one table to the other */
    FD_PRIVATE_END,
    FD_FIRST_FILE, /* see fd_keep_file() */
    FD_SLOTS = FD_FIRST_FILE + FD_MAX_FILES
};

/* Takes over `fd`. Passes on a negative `fd`, so that it can wrap the call that opens. */
int fd_keep(enum fd_slot slot, long fd);
void fd_close(enum fd_slot slot);

/* The slot's number in the calling thread's table, or -1. */
int fd_get(enum fd_slot slot);

/*
 * Takes over a file that may have been opened in either table, at any time, and makes it available
 * in both. Returns its slot, or a negative errno with the file closed.
 */
int fd_keep_file(int fd);
void fd_close_file(enum fd_slot slot);

/* fd_get() for such a file, but -1 if the program has closed or replaced it without a wrapper. */
int fd_get_verified(enum fd_slot slot);

/* Call this in the program's table before fd_table_make_private(), or no file can cross later. */
void fd_connect_tables(void);

/*
 * Takes in the files that the other table has sent. Our threads do so as they need them. In the
 * program's table, the thread in log_relay() calls this each time that it returns.
 */
void fd_receive(void);

/* The lowest number at or above `from` that is ours in the program's table, or -1. */
int fd_next_ours(unsigned from);

/*
 * Moves our descriptor at `fd`, if any, unless the table is full. No other thread may be using it.
 */
bool fd_relocate(int fd);

/* Gives the calling thread, and the threads that it starts, the private table. */
void fd_table_make_private(void);
bool fd_table_is_private(void);
void fd_table_inherit(bool is_private);
