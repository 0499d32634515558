/*
 * A connection to Redis or Memcached on a Unix socket. There is no reply parser: each request comes
 * with the exact bytes of its answer, and any other byte ends the program with status 1.
 */
#pragma once

#include "common.h"

#define MAX_PIPELINE 64

struct protocol;

struct buffer {
    char *data;
    size_t bytes, capacity;
};

struct connection {
    const struct protocol *protocol;
    int fd;
    struct buffer requests, expected;
    size_t received_bytes;
    unsigned pending; /* requests queued or unanswered */
    uint64_t keys[MAX_PIPELINE];
    size_t reply_ends[MAX_PIPELINE];
};

/* `protocol` is "redis" or "memcached". */
void connection_open(struct connection *connection, const char *protocol, const char *path);

void connection_queue_set(struct connection *connection, uint64_t key, const char *value,
                          size_t bytes);
void connection_queue_get(struct connection *connection, uint64_t key, const char *value,
                          size_t bytes);
void connection_send(struct connection *connection);

/* Waits for some bytes and checks them. Returns whether every request is now answered. */
bool connection_receive(struct connection *connection);
