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
    struct buffer requests, expected, received;
    size_t checked_bytes; /* the part of `received` that belongs to answered requests */
    unsigned pending;     /* requests queued since the last time that all were answered */
    unsigned answered;
    bool keys_may_vanish; /* the server evicts or expires keys, so "no such key" is no error */
    uint64_t absent;      /* how often it gave that answer */
    struct {
        uint64_t key;
        size_t end; /* of the reply in `expected` */
        bool is_get;
    } replies[MAX_PIPELINE];
};

/* `protocol` is "redis" or "memcached". */
void connection_open(struct connection *connection, const char *protocol, const char *path);

/* With a `ttl_s` of 0 the key never expires. */
void connection_queue_set(struct connection *connection, uint64_t key, const char *value,
                          size_t bytes, uint64_t ttl_s);
void connection_queue_get(struct connection *connection, uint64_t key, const char *value,
                          size_t bytes);
void connection_send(struct connection *connection);

/* Waits for some bytes and checks them. Returns whether every request is now answered. */
bool connection_receive(struct connection *connection);
