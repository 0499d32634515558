/* The serving end of the protocol in request.h. */
#include "control/socket.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>

#include "control/answer.h"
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

struct client {
    int fd;
    uint64_t deadline_ns;
    uint64_t challenge; /* 0 until one is sent */
    bool may_signal;
};

struct server {
    long listener;
    uid_t unmapped_uid; /* how every user from outside our user namespace appears, or NO_UID */
    unsigned waiting_count;
    struct client waiting[MAX_WAITING]; /* oldest first */
};

static const struct control_actions *actions;
static const uint64_t proof_mask = UINT64_C(1) << (CONTROL_SIGNAL - 1);

static void pause_for(uint64_t ns)
{
    sys_certain(SYS_nanosleep, &(struct timespec){.tv_nsec = (long)ns}, NULL);
}

static uint64_t random_number(void)
{
    uint64_t number = sys_now_ns(); /* stays where getrandom is denied */

    sys(SYS_getrandom, &number, sizeof(number), GRND_NONBLOCK);
    return number;
}

static long listen_on_fresh_name(void)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    struct text name = text_over(address.sun_path + 1, sizeof(address.sun_path) - 1);
    long fd = sys(SYS_socket, AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    long error;

    if (fd < 0)
        return fd;
    text_add(&name, CONTROL_PREFIX "%ld.%016" PRIx64, sys_certain(SYS_getpid), random_number());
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

static void send_text(int fd, const char *text)
{
    sys(SYS_sendto, fd, text, strlen(text), MSG_DONTWAIT | MSG_NOSIGNAL, NULL, 0);
}

static void reply_and_close(int fd, const char *reply)
{
    send_text(fd, reply);
    sys_certain(SYS_close, fd);
}

/*
 * A user id does not say who may control a process: capabilities, namespaces and security modules
 * count too. So the kernel is left to judge, by passing on a signal that carries the challenge.
 */
static void collect_proofs(struct server *server)
{
    const struct timespec no_wait = {0};
    siginfo_t info;

    while (sys(SYS_rt_sigtimedwait, &proof_mask, &info, &no_wait, sizeof(proof_mask)) > 0)
        for (struct client *at = server->waiting; at < server->waiting + server->waiting_count;
             at++)
            if (at->challenge && at->challenge == (uintptr_t)info.si_value.sival_ptr)
                at->may_signal = true;
}

/* Counters are no secret, and a request that makes no sense will only be refused. */
static bool is_guarded(const char *packet, size_t length)
{
    struct request request;

    if (request_parse(packet, length, &request) || request.verb == REQUEST_STAT)
        return false;
    return request.verb != REQUEST_SET || *request.name;
}

/* Returns false if the client is to ask again. */
static bool answer(struct server *server, struct client *client)
{
    char packet[REQUEST_BYTES];
    char buffer[REPLY_BYTES];
    struct text reply = text_over(buffer, sizeof(buffer));
    /* MSG_TRUNC yields the packet's true length. */
    long got =
        sys(SYS_recvfrom, client->fd, packet, sizeof(packet), MSG_DONTWAIT | MSG_TRUNC, 0, 0);
    size_t length = got > 0 ? (size_t)got : 0;
    bool needs_proof = is_guarded(packet, length);

    if (needs_proof && !client->challenge) {
        client->challenge = random_number() | 1;
        client->deadline_ns = sys_now_ns() + PATIENCE_NS;
        text_add(&reply, REPLY_PROVE "%" PRIx64, client->challenge);
        send_text(client->fd, reply.start);
        return false;
    }
    if (needs_proof)
        collect_proofs(server);
    if (needs_proof && !client->may_signal)
        text_add(&reply,
                 REPLY_FAILED "permission denied: only someone who may signal it may ask that");
    else
        answer_request(actions, packet, length, &reply);
    send_text(client->fd, reply.start);
    return true;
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
    server->waiting[server->waiting_count++] =
        (struct client){.fd = (int)fd, .deadline_ns = sys_now_ns() + PATIENCE_NS};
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
    if (sys_poll(polled, count + 1, timeout_ms) < 0) {
        if (!thread_must_end())
            pause_for(FAILURE_PAUSE_NS);
        return;
    }
    /* Taken now, so that the time of a long answer is not held against the other clients. */
    polled_ns = sys_now_ns();
    for (unsigned i = 0, answered = 0; i < count; i++)
        if (polled[i].revents && answer(server, &server->waiting[i - answered]))
            sys_certain(SYS_close, take_waiting(server, i - answered++));
    while (server->waiting_count && server->waiting[0].deadline_ns <= polled_ns)
        dismiss_oldest(server);
    if (polled[count].revents)
        admit(server);
}

static void serve(void *listener)
{
    struct server server = {.listener = (long)listener, .unmapped_uid = find_unmapped_uid()};

    sys_certain(SYS_rt_sigprocmask, SIG_BLOCK, &proof_mask, NULL, sizeof(proof_mask));
    while (!thread_must_end())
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
