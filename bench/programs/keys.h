/* What the load client has stored in the server, so that it knows the answer to every read. */
#pragma once

#include "connection.h"

#define MAX_KEYS ((size_t)1 << 26)

struct keys {
    struct records records;
    size_t value_bytes; /* 0 for whole records */
    uint32_t *sizes;    /* of each key's value; if not NULL, it outranks `value_bytes` */
    uint64_t count;
    uint32_t *versions; /* how often each key has been updated */
    bool may_vanish;

    /* If not 0, keys expire in the order of their numbers, this many a second. */
    double expiring_per_s;
    uint64_t inserted; /* keys added since the load, which is the clock that they expire by */
};

void keys_open(struct keys *keys, const char *records_path, size_t value_bytes);

/* The key's present value. */
const char *keys_value(const struct keys *keys, uint64_t key, size_t *bytes);

/* Queues a write of the key's present value, or a read that must give it. */
void keys_queue(const struct keys *keys, struct connection *connection, uint64_t key, bool write);
