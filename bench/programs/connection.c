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

/* In these patterns %K stands for the key's digits, %V for the value and %N for its length. */
struct protocol {
    const char *name, *set, *set_reply, *get, *get_reply;
};

static const struct protocol protocols[] = {
    {"redis", "*3\r\n$3\r\nSET\r\n$14\r\nkey:%K\r\n$%N\r\n%V\r\n", "+OK\r\n",
     "*2\r\n$3\r\nGET\r\n$14\r\nkey:%K\r\n", "$%N\r\n%V\r\n"},
    {"memcached", "set key:%K 0 0 %N\r\n%V\r\n", "STORED\r\n", "get key:%K\r\n",
     "VALUE key:%K 0 %N\r\n%V\r\nEND\r\n"},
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

static void expand(struct buffer *buffer, const char *pattern, uint64_t key, const char *value,
                   size_t bytes)
{
    const size_t most_framing_bytes = 128;
    size_t needed = buffer->bytes + bytes + most_framing_bytes;
    char *out;

    if (needed > buffer->capacity) {
        buffer->capacity = needed * 2;
        buffer->data = checked(realloc(buffer->data, buffer->capacity));
    }
    for (out = buffer->data + buffer->bytes; *pattern; pattern++) {
        if (*pattern != '%')
            *out++ = *pattern;
        else if (*++pattern == 'K')
            out = put_number(out, key, KEY_DIGITS);
        else if (*pattern == 'N')
            out = put_number(out, bytes, 1);
        else
            out = mempcpy(out, value, bytes);
    }
    buffer->bytes = (size_t)(out - buffer->data);
}

static void queue(struct connection *connection, const char *request, const char *reply,
                  uint64_t key, const char *value, size_t bytes)
{
    expand(&connection->requests, request, key, value, bytes);
    expand(&connection->expected, reply, key, value, bytes);
    connection->keys[connection->pending] = key;
    connection->reply_ends[connection->pending++] = connection->expected.bytes;
}

void connection_queue_set(struct connection *connection, uint64_t key, const char *value,
                          size_t bytes)
{
    const struct protocol *protocol = connection->protocol;

    queue(connection, protocol->set, protocol->set_reply, key, value, bytes);
}

void connection_queue_get(struct connection *connection, uint64_t key, const char *value,
                          size_t bytes)
{
    const struct protocol *protocol = connection->protocol;

    queue(connection, protocol->get, protocol->get_reply, key, value, bytes);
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

static void report_difference(const struct connection *connection, const char *got, size_t bytes)
{
    const char *expected = connection->expected.data + connection->received_bytes;
    size_t at = 0, shown = 0;
    unsigned reply = 0;

    while (got[at] == expected[at])
        at++;
    while (connection->reply_ends[reply] <= connection->received_bytes + at)
        reply++;
    while (at + shown < bytes && shown < 60 && got[at + shown] >= ' ')
        shown++;
    errx(1, "wrong reply for key:%0*" PRIu64 ": byte 0x%02x in place of 0x%02x, at \"%.*s\"",
         KEY_DIGITS, connection->keys[reply], (unsigned char)got[at], (unsigned char)expected[at],
         (int)shown, got + at);
}

bool connection_receive(struct connection *connection)
{
    static char got[256 * 1024];
    size_t missing = connection->expected.bytes - connection->received_bytes;
    ssize_t bytes = recv(connection->fd, got, missing < sizeof(got) ? missing : sizeof(got), 0);

    if (bytes < 0)
        err(1, "no reply from the server");
    if (bytes == 0)
        errx(1, "the server closed the connection");
    if (memcmp(got, connection->expected.data + connection->received_bytes, (size_t)bytes))
        report_difference(connection, got, (size_t)bytes);
    connection->received_bytes += (size_t)bytes;
    if ((size_t)bytes < missing)
        return false;
    connection->received_bytes = connection->expected.bytes = connection->pending = 0;
    return true;
}
