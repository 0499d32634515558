/* The serving end of the protocol in request.h. */
#include "control/socket.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>

#include "control/counters.h"
#include "control/request.h"
#include "os/fd.h"
#include "os/sys.h"
#include "os/thread.h"

/* Clients that have connected and not yet asked. One more pushes the oldest out. */
#define MAX_WAITING 16
#define PATIENCE_NS NS_PER_S

/* After a failure or a stranger, so that neither can keep a core of the program's busy. */
#define PAUSE_NS NS_PER_MS
#define FAILURE_PAUSE_NS (100 * NS_PER_MS)

#define USUAL_OVERFLOW_UID 65534
#define NO_UID ((uid_t)-1)

struct server {
    long listener;
    uid_t unmapped_uid; /* how every user from outside our user namespace appears, or NO_UID */
    unsigned waiting_count;
    struct {
        int fd;
        uint64_t deadline_ns;
    } waiting[MAX_WAITING]; /* oldest first */
};

static const struct control_actions *actions;

static void pause_for(uint64_t ns)
{
    sys_certain(SYS_nanosleep, &(struct timespec){.tv_nsec = (long)ns}, NULL);
}

static long listen_on_fresh_name(void)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    struct text name = text_over(address.sun_path + 1, sizeof(address.sun_path) - 1);
    long fd = sys(SYS_socket, AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    uint64_t salt = sys_now_ns(); /* stays where getrandom is denied */
    long error;

    if (fd < 0)
        return fd;
    sys(SYS_getrandom, &salt, sizeof(salt), GRND_NONBLOCK);
    text_add(&name, CONTROL_PREFIX "%ld.%016" PRIx64, sys_certain(SYS_getpid), salt);
    error = sys(SYS_bind, fd, &address, offsetof(struct sockaddr_un, sun_path) + 1 + name.length);
    if (!error)
        error = sys(SYS_listen, fd, SOMAXCONN);
    if (error)
        sys_certain(SYS_close, fd);
    return error ? error : fd;
}

static uid_t find_unmapped_uid(void)
{
    char text[128];

    if (sys_read_file("/proc/self/uid_map", text, sizeof(text)) > 0 && strstr(text, " 4294967295"))
        return NO_UID;
    if (sys_read_file("/proc/sys/kernel/overflowuid", text, sizeof(text)) > 0)
        return (uid_t)strtoul(text, NULL, 10);
    return USUAL_OVERFLOW_UID;
}

/* As for ptrace, a process that could still become another user is not yet this one's own. */
static bool is_allowed(const struct server *server, int fd)
{
    struct ucred peer;
    socklen_t length = sizeof(peer);
    uid_t real = NO_UID;
    uid_t effective = NO_UID;
    uid_t saved = NO_UID;

    if (sys(SYS_getsockopt, fd, SOL_SOCKET, SO_PEERCRED, &peer, &length) < 0)
        return false;
    sys_certain(SYS_getresuid, &real, &effective, &saved);
    return peer.uid != server->unmapped_uid &&
           (peer.uid == 0 || (peer.uid == real && peer.uid == effective && peer.uid == saved));
}

static void reply_and_close(int fd, const char *reply)
{
    sys(SYS_sendto, fd, reply, strlen(reply), MSG_DONTWAIT | MSG_NOSIGNAL, NULL, 0);
    sys_certain(SYS_close, fd);
}

static void add_status(struct text *reply)
{
    struct status status;

    status_collect(STATUS_ALL_DOMAINS, &status);
    status_encode(&status, reply);
}

static void add_heat_map(struct text *reply)
{
    struct status_cell cells[STATUS_HEAT_CELLS];
    size_t count = status_heat_map(cells);

    for (const struct status_cell *cell = cells; cell < cells + count; cell++)
        text_add(reply, "%" PRIxPTR " %x %x %x\n", cell->start, cell->pages, cell->tier,
                 cell->heat);
}

static int execute(const struct request *request, struct text *reply, char *error)
{
    switch (request->verb) {
    case REQUEST_STAT:
        add_status(reply);
        return 0;
    case REQUEST_MAP:
        add_heat_map(reply);
        return 0;
    case REQUEST_SET:
        return actions->set(DEFAULT_DOMAIN, request->name, request->value, error);
    case REQUEST_OFF:
        return actions->off(error);
    case REQUEST_ON:
        return actions->on(error);
    }
    return -EINVAL;
}

static void answer(int fd)
{
    char packet[REQUEST_BYTES];
    char buffer[REPLY_BYTES];
    char error[SETTINGS_ERROR_BYTES] = "";
    struct text reply = text_over(buffer, sizeof(buffer));
    struct request request;
    /* MSG_TRUNC yields the packet's true length. */
    long length = sys(SYS_recvfrom, fd, packet, sizeof(packet), MSG_DONTWAIT | MSG_TRUNC, 0, 0);
    const char *cause = request_parse(packet, length > 0 ? (size_t)length : 0, &request);
    int result;

    text_add(&reply, REPLY_OK);
    result = cause ? -EINVAL : execute(&request, &reply, error);
    if (result < 0) {
        if (!cause)
            cause = *error ? error : sys_error_text(result);
        reply = text_over(buffer, sizeof(buffer));
        text_add(&reply, "%s%s", result == -EINVAL ? REPLY_INVALID : REPLY_FAILED, cause);
    }
    reply_and_close(fd, reply.start);
}

static int take_waiting(struct server *server, unsigned index)
{
    int fd = server->waiting[index].fd;

    server->waiting_count--;
    memmove(&server->waiting[index], &server->waiting[index + 1],
            (server->waiting_count - index) * sizeof(server->waiting[0]));
    return fd;
}

static void dismiss_oldest(struct server *server)
{
    reply_and_close(take_waiting(server, 0), REPLY_FAILED "the request did not come in time");
}

static void admit(struct server *server)
{
    long fd = sys(SYS_accept4, server->listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);

    if (fd < 0) {
        pause_for(FAILURE_PAUSE_NS);
        return;
    }
    if (!is_allowed(server, (int)fd)) {
        reply_and_close((int)fd, REPLY_FAILED "permission denied: ask as its own user or as root");
        pause_for(PAUSE_NS);
        return;
    }
    if (server->waiting_count == MAX_WAITING)
        dismiss_oldest(server);
    server->waiting[server->waiting_count].fd = (int)fd;
    server->waiting[server->waiting_count++].deadline_ns = sys_now_ns() + PATIENCE_NS;
}

static void serve_round(struct server *server)
{
    struct pollfd polled[MAX_WAITING + 1];
    unsigned count = server->waiting_count;
    long timeout_ms = -1;
    uint64_t polled_ns;

    for (unsigned i = 0; i < count; i++)
        polled[i] = (struct pollfd){.fd = server->waiting[i].fd, .events = POLLIN};
    polled[count] = (struct pollfd){.fd = (int)server->listener, .events = POLLIN};
    if (count)
        timeout_ms =
            (long)(excess_u64(server->waiting[0].deadline_ns, sys_now_ns()) / NS_PER_MS) + 1;
    if (sys(SYS_poll, polled, count + 1, timeout_ms) < 0) {
        pause_for(FAILURE_PAUSE_NS);
        return;
    }
    /* Taken now, so that the time of a long answer is not held against the other clients. */
    polled_ns = sys_now_ns();
    for (unsigned i = 0, answered = 0; i < count; i++)
        if (polled[i].revents)
            answer(take_waiting(server, i - answered++));
    while (server->waiting_count && server->waiting[0].deadline_ns <= polled_ns)
        dismiss_oldest(server);
    if (polled[count].revents)
        admit(server);
}

static void serve(void *listener)
{
    struct server server = {.listener = (long)listener, .unmapped_uid = find_unmapped_uid()};

    for (;;)
        serve_round(&server);
}

void control_start(const struct control_actions *offered)
{
    actions = offered;

    /* In the program's table, the program could close the socket and get its number. */
    long listener = fd_table_is_private() ? listen_on_fresh_name() : -EPERM;
    long error = listener < 0 ? listener : thread_spawn(CONTROL_THREAD, serve, (void *)listener);

    if (!error)
        return;
    if (listener >= 0)
        sys_certain(SYS_close, listener);
    log_warn("cannot open the control socket (%s); the tier command will not reach this process",
             sys_error_text(error));
}
