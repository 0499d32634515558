/*
 * A log of segments and the files under it: writing, reclaiming space, and forks.
 *
 * A process writes only to its own file. It reads that one, and those that it inherited for as
 * long as it has objects there. It frees no part of its file that a child may still read.
 */
#pragma once

#include "os/lock.h"
#include "store/direct_file.h"
#include "store/leases.h"
#include "store/segments.h"

/* A process's own file, and those of its nearest ancestors. */
#define MAX_LOG_FILES 4

/* `writer` is taken first. `lock` is never held across a transfer, and a read needs no other. */
struct file_log {
    const char *directory;
    uint64_t limit_bytes; /* UINT64_MAX for none */

    struct lock lock; /* over the next two */
    struct segments segments;
    struct log_file {
        struct direct_file direct;
        uint32_t segment_count;
        void *lease; /* on an inherited file */
    } files[MAX_LOG_FILES];

    struct lock writer;   /* over the rest, and over freeing a segment */
    unsigned own;         /* MAX_LOG_FILES if this process could not open a file */
    int own_error;        /* in a forked child, why it could not */
    struct leases leases; /* its clock changes only at a fork, and is read under either lock */
    bool leased;          /* for the fork under way */
    uint32_t hand;        /* where the search for dead space goes on */
    bool warned;

    /* These may be read at any time. */
    _Atomic uint64_t retry_ns; /* the disk is left alone until then, after a failure */
    atomic_bool failing;       /* the sealed segment could not be written */
    _Atomic uint64_t written_bytes, write_ns;
};

/*
 * `log` is zeroed, and `directory` outlives it. If no file can be opened there, this warns and sets
 * the limit to zero, so that the log is always full.
 */
void file_log_open(struct file_log *log, const char *directory, uint64_t limit_bytes);
void file_log_close(struct file_log *log);

uint64_t file_log_offset(const struct file_log *log, uint32_t segment);

/* Writes the sealed segment, if there is one. False if it is still in memory. */
bool file_log_write(struct file_log *log);

/* The same, and then reclaims about as much space as that took. */
void file_log_flush(struct file_log *log);

/* Reclaims all the space that is worth it, or as much as a short time allows. */
void file_log_reclaim(struct file_log *log);

/* No other call is under way. */
void file_log_before_fork(struct file_log *log);
void file_log_after_fork(struct file_log *log, bool child);
