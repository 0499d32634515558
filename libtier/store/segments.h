/*
 * The bookkeeping of a log of objects. It makes no system call on a file.
 *
 * Objects are appended to the open segment, a buffer in memory. A full one is sealed, and keeps
 * its buffer until it has been written. Segment n lies at n times the segment size in its file,
 * and never changes there:
 *
 *     FREE -> OPEN -> SEALED -> WRITTEN -> FREE
 *
 * An object's place is the number of its entry, which says where the object lies now. So an object
 * can move to another segment without its owner. The caller keeps all calls apart.
 */
#pragma once

#include <stdatomic.h>

#include "store/medium.h"

/* Segments and entries are numbered from 1, so that zeroed memory is an empty log. */
#define NO_SEGMENT 0

struct entry {
    uint32_t segment;
    uint32_t offset; /* in the segment; in a free entry, the next free one */
    uint32_t checksum;
    uint16_t bytes;
    uint16_t references;
};

enum segment_state {
    SEGMENT_FREE,
    SEGMENT_OPEN,
    SEGMENT_SEALED,
    SEGMENT_WRITTEN
};

struct segment {
    enum segment_state state;
    unsigned file; /* once written */
    char *buffer;  /* until written */
    uint32_t used_bytes, live_bytes;
    uint32_t readers; /* of its part of the file */
    uint32_t next_free;

    /* The entries that were ever here. Some have since moved, or stand for other objects. */
    uint32_t *members;
    uint32_t member_count, member_capacity;

    uint64_t written_at, emptied_at; /* by the clock of leases.h */
};

struct segments {
    size_t segment_bytes; /* set this in a zeroed log to begin */
    uint32_t open, sealed;

    struct segment *list; /* moves as it grows */
    uint32_t last_segment, segment_capacity, free_segments;

    struct entry **entry_blocks;
    uint32_t last_entry, block_capacity, free_entries;

    /* These may be read at any time. */
    _Atomic uint64_t live_bytes, buffered_bytes, disk_bytes;
};

/* Frees all memory, and leaves an empty log. */
void segments_clear(struct segments *log);

struct entry *segments_entry(const struct segments *log, uint64_t place);

/* What a segment that holds this much takes in a file. */
size_t segment_disk_bytes(size_t used_bytes);

/* The size of the log once all of it, and this much more, has been written. */
uint64_t segments_bytes_after(const struct segments *log, size_t bytes);

/* Returns the place, -ENOMEM, or -EAGAIN if the sealed segment must be written first. */
int64_t segments_add(struct segments *log, const struct medium_object *object);

/* Appends an entry's payload anew, and leaves the old copy dead. Fails as segments_add() does. */
int segments_move(struct segments *log, uint32_t place, const char *payload, uint64_t clock);

/* Drops one reference to an entry. The last one ends the object. */
void segments_release(struct segments *log, uint64_t place, uint64_t clock);

/* Records that the sealed segment is in `file`. Returns its buffer, for the caller to unmap. */
char *segments_note_written(struct segments *log, unsigned file, uint64_t clock);

/* For a segment without live objects or readers. */
void segments_free(struct segments *log, uint32_t number);
