/*
 * A medium is where a store keeps its encoded pages: a pool in memory, or a file. It holds each as
 * an object, which is a payload with the checksum of the original page, and knows nothing of
 * codecs. Every function is thread-safe.
 */
#pragma once

#include "store/store.h"

/* An object is known by its place, a number below 2 to this power, and by its payload's length. */
#define MEDIUM_PLACE_BITS 42

struct medium_object {
    uint64_t place;
    size_t bytes;
    uint32_t checksum;
    const char *payload;
};

/* Room that read() may use for payloads that are not in memory. Aligned to a page. */
struct medium_scratch {
    char *start;
    size_t bytes;
};

/* Begins each type's own structure. Set when it is opened. */
struct medium {
    const struct medium_type *type;
    size_t max_bytes; /* of a payload; a whole page means that pages are also kept unencoded */
    uint32_t read_ns; /* what a read is expected to take, until reads have been timed */
};

struct medium_type {
    /* NULL without memory, or for a cause that store_check() names. */
    struct medium *(*open)(const struct store_spec *spec);
    void (*close)(struct medium *medium);

    /* The space set aside for a payload, and the same with its share of space that none can use. */
    size_t (*slot_bytes)(const struct medium *medium, size_t bytes);
    size_t (*cost_bytes)(const struct medium *medium, size_t bytes);

    /* Copies the object in, and returns its place. -ENOSPC or -ENOMEM. */
    int64_t (*add)(struct medium *medium, const struct medium_object *object);
    void (*remove)(struct medium *medium, uint64_t place, size_t bytes);
    uint32_t (*checksum)(struct medium *medium, uint64_t place);

    /*
     * Given places and lengths, fills in the rest for as many of the first objects as one access
     * reaches. Returns how many, at least 1, or a negative errno.
     */
    int (*read)(struct medium *medium, struct medium_object *objects, unsigned count,
                struct medium_scratch scratch);

    /* Fills in what depends on the medium, given the mean cost_bytes(). Takes no lock. */
    void (*read_stats)(struct medium *medium, double mean_bytes, struct store_stats *stats);
    void (*trim)(struct medium *medium);

    /* Only for a medium on a device. After hold(), the place lasts until one more remove(). */
    void (*hold)(struct medium *medium, uint64_t place);
    void (*flush)(struct medium *medium);

    /* Only for a medium whose objects are moved by their owner. relocate() returns the place. */
    bool (*compact_begin)(struct medium *medium);
    uint64_t (*relocate)(struct medium *medium, uint64_t place, size_t bytes);
    void (*compact_end)(struct medium *medium);
};

extern const struct medium_type medium_memory, medium_file;
