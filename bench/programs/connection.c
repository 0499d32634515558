#include "connection.h"

#include <err.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/un.h>

#define KEY_DIGITS 10
#define TIMEOUT_S 60

#define RECEIVE_BYTES ((size_t)256 * 1024)

/* Both servers say "no such key" in this many bytes, and no other reply is shorter. */
#define ABSENT_BYTES 5

/*
 * In these patterns %K stands for the key's digits, %V for the value, %N for its length, %T for
 * the seconds that it lives, and %L for the number of digits in those.
 */
struct protocol {
    const char *name, *set, *set_expiring, *set_reply, *get, *get_reply, *absent_reply;
};

static const struct protocol protocols[] = {
    {
        .name = "redis",
        .set = "*3\r\n$3\r\nSET\r\n$14\r\nkey:%K\r\n$%N\r\n%V\r\n",
        .set_expiring = "*4\r\n$5\r\nSETEX\r\n$14\r\nkey:%K\r\n$%L\r\n%T\r\n$%N\r\n%V\r\n",
        .set_reply = "+OK\r\n",
        .get = "*2\r\n$3\r\nGET\r\n$14\r\nkey:%K\r\n",
        .get_reply = "$%N\r\n%V\r\n",
        .absent_reply = "$-1\r\n",
    },
    {
        .name = "memcached",
        .set = "set key:%K 0 0 %N\r\n%V\r\n",
        .set_expiring = "set key:%K 0 %T %N\r\n%V\r\n",
        .set_reply = "STORED\r\n",
        .get = "get key:%K\r\n",
        .get_reply = "VALUE key:%K 0 %N\r\n%V\r\nEND\r\n",
        .absent_reply = "END\r\n",
    },
};

/* What a pattern's placeholders stand for. */
struct item {
    uint64_t key, ttl_s;
    const char *value;
    size_t bytes;
};

void connection_open(struct connection *connection, const char *protocol, const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    struct timeval timeout = {.tv_sec = TIMEOUT_S};
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

    *connection = (struct connection){.fd = fd};
    for (size_t i = 0; i < ARRAY_SIZE(protocols); i++)
        if (!strcmp(protocols[i].name, protocol))
            connection->protocol = &protocols[i];
    if (!connection->protocol)
        errx(2, "the protocol is redis or memcached, not \"%s\"", protocol);
    if (strlen(path) >= sizeof(address.sun_path))
        errx(2, "%s is too long for a socket's name", path);
    memcpy(address.sun_path, path, strlen(path) + 1);
    if (fd < 0 || connect(fd, (struct sockaddr *)&address, sizeof(address)) ||
        setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof(timeout)) ||
        setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof(timeout)))
        err(1, "%s", path);
}

/* printf would cost the client as much as the request costs the server. */
static char *put_number(char *out, uint64_t number, unsigned min_digits)
{
    char digits[20];
    unsigned count = 0;

    for (; number || count < min_digits; number /= 10)
        digits[count++] = (char)('0' + number % 10);
    while (count)
        *out++ = digits[--count];
    return out;
}

static void reserve(struct buffer *buffer, size_t more_bytes)
{
    if (buffer->bytes + more_bytes > buffer->capacity) {
        buffer->capacity = (buffer->bytes + more_bytes) * 2;
        buffer->data = checked(realloc(buffer->data, buffer->capacity));
    }
}

static void expand(struct buffer *buffer, const char *pattern, const struct item *item)
{
    const size_t most_framing_bytes = 128;
    char *out;

    reserve(buffer, item->bytes + most_framing_bytes);
    for (out = buffer->data + buffer->bytes; *pattern; pattern++) {
        if (*pattern != '%')
            *out++ = *pattern;
        else if (*++pattern == 'K')
            out = put_number(out, item->key, KEY_DIGITS);
        else if (*pattern == 'N')
            out = put_number(out, item->bytes, 1);
        else if (*pattern == 'T')
            out = put_number(out, item->ttl_s, 1);
        else if (*pattern == 'L')
            out = put_number(out, (uint64_t)(put_number(out, item->ttl_s, 1) - out), 1);
        else
            out = mempcpy(out, item->value, item->bytes);
    }
    buffer->bytes = (size_t)(out - buffer->data);
}

static void queue(struct connection *connection, const char *request, const char *reply,
                  const struct item *item)
{
    unsigned number = connection->pending++;

    expand(&connection->requests, request, item);
    expand(&connection->expected, reply, item);
    connection->replies[number].key = item->key;
    connection->replies[number].end = connection->expected.bytes;
    connection->replies[number].is_get = request == connection->protocol->get;
}

void connection_queue_set(struct connection *connection, uint64_t key, const char *value,
                          size_t bytes, uint64_t ttl_s)
{
    const struct protocol *protocol = connection->protocol;

    queue(connection, ttl_s ? protocol->set_expiring : protocol->set, protocol->set_reply,
          &(struct item){.key = key, .ttl_s = ttl_s, .value = value, .bytes = bytes});
}

void connection_queue_get(struct connection *connection, uint64_t key, const char *value,
                          size_t bytes)
{
    const struct protocol *protocol = connection->protocol;

    queue(connection, protocol->get, protocol->get_reply,
          &(struct item){.key = key, .value = value, .bytes = bytes});
}

void connection_send(struct connection *connection)
{
    struct buffer *requests = &connection->requests;

    for (size_t at = 0; at < requests->bytes;) {
        ssize_t sent =
            send(connection->fd, requests->data + at, requests->bytes - at, MSG_NOSIGNAL);

        if (sent < 0)
            err(1, "cannot send to the server");
        at += (size_t)sent;
    }
    requests->bytes = 0;
}

static void report_difference(uint64_t key, const char *got, const char *expected, size_t bytes)
{
    size_t at = 0, shown = 0;

    while (got[at] == expected[at])
        at++;
    while (at + shown < bytes && shown < 60 && got[at + shown] >= ' ')
        shown++;
    errx(1, "wrong reply for key:%0*" PRIu64 ": byte 0x%02x in place of 0x%02x, at \"%.*s\"",
         KEY_DIGITS, key, (unsigned char)got[at], (unsigned char)expected[at], (int)shown,
         got + at);
}

/* Checks what has come of the first unanswered request's reply. Returns whether that is all. */
static bool check_reply(struct connection *connection)
{
    unsigned number = connection->answered;
    size_t start = number ? connection->replies[number - 1].end : 0;
    size_t due_bytes = connection->replies[number].end - start;
    size_t bytes = connection->received.bytes - connection->checked_bytes;
    const char *got = connection->received.data + connection->checked_bytes;
    const char *expected = connection->expected.data + start;

    if (bytes < ABSENT_BYTES)
        return false;
    if (connection->keys_may_vanish && connection->replies[number].is_get &&
        !memcmp(got, connection->protocol->absent_reply, ABSENT_BYTES)) {
        connection->absent++;
        connection->checked_bytes += ABSENT_BYTES;
        return true;
    }
    if (bytes > due_bytes)
        bytes = due_bytes;
    if (memcmp(got, expected, bytes))
        report_difference(connection->replies[number].key, got, expected, bytes);
    if (bytes < due_bytes)
        return false;
    connection->checked_bytes += bytes;
    return true;
}

bool connection_receive(struct connection *connection)
{
    struct buffer *received = &connection->received;
    ssize_t bytes;

    reserve(received, RECEIVE_BYTES);
    bytes = recv(connection->fd, received->data + received->bytes, RECEIVE_BYTES, 0);
    if (bytes < 0)
        err(1, "no reply from the server");
    if (bytes == 0)
        errx(1, "the server closed the connection");
    received->bytes += (size_t)bytes;
    for (; connection->answered < connection->pending; connection->answered++)
        if (!check_reply(connection))
            return false;
    if (connection->checked_bytes < received->bytes)
        errx(1, "the server sent more than was asked for");
    received->bytes = connection->checked_bytes = connection->expected.bytes = 0;
    connection->pending = connection->answered = 0;
    return true;
}
