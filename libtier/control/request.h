/*
 * What the tier command and a running process say to each other.
 *
 * The process listens on an abstract SOCK_SEQPACKET socket, which needs no file system and so
 * outlasts chroot and setuid. Its name is CONTROL_PREFIX, the pid as the process knows it, a dot
 * and a random number: nobody can take it first, and equal pids in two namespaces do not collide.
 * The command finds it in the `net/unix` of the thread called CONTROL_THREAD.
 *
 * A connection carries one request and one reply, each a single packet of text:
 *
 *     stat              "ok\n" and the lines of status_encode()
 *     map               "ok\n" and a line "START PAGES TIER HEAT", in hexadecimal, for each cell
 *     get               "ok\n" and a line "NAME=VALUE" for each setting
 *     set NAME=VALUE    "ok\n"
 *     off, on           "ok\n"
 *
 * or "invalid\n" (the request is at fault) or "failed\n", and then the cause. Before any request
 * but `stat` is carried out, the client must answer a REPLY_PROVE on the same connection.
 */
#pragma once

#include "control/socket.h"
#include "settings/parse.h"

#define CONTROL_PREFIX "libtier."

#define REQUEST_BYTES (VALUE_BYTES + 2 * SETTING_NAME_BYTES)
#define REPLY_BYTES (32 * KIB)

#define REPLY_OK "ok\n"
#define REPLY_INVALID "invalid\n"
#define REPLY_FAILED "failed\n"

/* The client must queue CONTROL_SIGNAL to the control thread, with the hexadecimal number that
 * follows, and then ask again. */
#define REPLY_PROVE "prove\n"

/* glibc keeps this signal from programs, and sends it only to a thread that is being cancelled. */
#define CONTROL_SIGNAL 32

enum request_verb {
    REQUEST_STAT,
    REQUEST_MAP,
    REQUEST_GET,
    REQUEST_SET,
    REQUEST_OFF,
    REQUEST_ON
};

struct request {
    enum request_verb verb;
    char name[SETTING_NAME_BYTES]; /* for REQUEST_SET */
    char value[VALUE_BYTES];
};

/* Returns NULL, or what is wrong with the packet. Reads none of one that is over REQUEST_BYTES. */
const char *request_parse(const char *packet, size_t length, struct request *request);
