#include "cli/client.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

#include "cli/cli.h"

#define START_PATIENCE_MS 500
#define RETRY_MS 50

#define NOT_STARTED                                                                                \
    "has not started its threads, and so has no control socket yet. They start once the program "  \
    "has mapped about 16 MiB, starts a thread or listens on a socket"

static int fail(struct reply *reply, const char *cause, int error)
{
    snprintf(reply->text, sizeof(reply->text), "%s%s%s", cause, error ? ": " : "",
             error ? strerror(error) : "");
    return EXIT_FAILURE;
}

static int new_socket(void)
{
    /* Non-blocking, or an impostor with a full backlog could hold connect() up. */
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

    return fd < 0 ? -errno : fd;
}

/* Abstract names belong to a network namespace. A socket stays in the one where it was made. */
static int new_socket_beside(const struct process *process)
{
    FILE *theirs = process_open(process, process->control_tid, "ns/net", "re");
    FILE *ours = fopen("/proc/self/ns/net", "re");
    int fd = -EPERM;

    if (theirs && ours && setns(fileno(theirs), CLONE_NEWNET) == 0) {
        fd = new_socket();
        if (setns(fileno(ours), CLONE_NEWNET) != 0)
            cli_exit(EXIT_FAILURE, "cannot leave the network namespace: %s", strerror(errno));
    }
    if (theirs)
        fclose(theirs);
    if (ours)
        fclose(ours);
    return fd;
}

/* Takes over `fd`, and passes on a negative one. -ESRCH if another process listens there. */
static int connect_to(int fd, const char *name, pid_t pid)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    struct text path = text_over(address.sun_path + 1, sizeof(address.sun_path) - 1);
    struct ucred peer;
    socklen_t peer_bytes = sizeof(peer);
    int error = ESRCH;

    if (fd < 0)
        return fd;
    text_add(&path, "%s", name);
    /* Before connecting: a refusal may be sent at once, and must carry its sender too. */
    if (setsockopt(fd, SOL_SOCKET, SO_PASSCRED, &(int){1}, sizeof(int)) != 0 ||
        connect(fd, (const struct sockaddr *)&address,
                (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + path.length)) != 0 ||
        getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &peer_bytes) != 0)
        error = errno;
    else if (peer.pid == pid)
        return fd;
    close(fd);
    return -error;
}

static int connect_by_listing(const struct process *process)
{
    FILE *sockets = process_open(process, process->control_tid, "net/unix", "re");
    char prefix[48];
    char line[512];
    int fd = -ESRCH;

    if (!sockets)
        return -errno;
    snprintf(prefix, sizeof(prefix), " @" CONTROL_PREFIX "%d.", process->own_pid);
    while (fd < 0 && fgets(line, sizeof(line), sockets)) {
        char *name = strstr(line, prefix);

        if (!name)
            continue;
        name += strlen(" @");
        name[strcspn(name, "\n")] = '\0';
        fd = connect_to(new_socket(), name, process->pid);
        if (fd == -ECONNREFUSED || fd == -ESRCH)
            fd = connect_to(new_socket_beside(process), name, process->pid);
        if (fd == -ECONNREFUSED)
            fd = -ESRCH;
    }
    fclose(sockets);
    return fd;
}

static int explain_no_thread(const struct process *process, struct reply *reply)
{
    int loaded = process_has_library(process);
    char cause[SETTINGS_ERROR_BYTES];

    if (process_notice(process, cause, sizeof(cause))) {
        snprintf(reply->text, sizeof(reply->text), "tiering is off until it restarts: %s", cause);
        return EXIT_FAILURE;
    }
    if (loaded > 0)
        return fail(reply, "libtier is loaded, but " NOT_STARTED, 0);
    if (loaded < 0)
        return fail(reply, "either libtier is not loaded, or it " NOT_STARTED, 0);
    return fail(reply,
                "libtier.so is not loaded. Start the program with tier run, or see what that "
                "would save with tier estimate",
                0);
}

/* Returns the length of the packet, or a negative errno. */
static ssize_t receive(int fd, pid_t pid, int timeout_ms, struct reply *reply)
{
    union {
        struct cmsghdr header;
        char space[CMSG_SPACE(sizeof(struct ucred))];
    } control = {0};
    struct iovec vector = {reply->text, sizeof(reply->text) - 1};
    struct msghdr message = {.msg_iov = &vector,
                             .msg_iovlen = 1,
                             .msg_control = &control,
                             .msg_controllen = sizeof(control)};
    struct ucred sender;
    ssize_t length;

    /* A refusal that left our request unread shows as a reset first, with the reply behind it. */
    do {
        if (poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, timeout_ms) == 0)
            return -ETIMEDOUT;
        length = recvmsg(fd, &message, 0);
    } while (length < 0 && (errno == ECONNRESET || errno == EAGAIN));
    if (length <= 0)
        return length ? -errno : -ECONNRESET;
    /* SO_PEERCRED names who once called listen(), and pids are reused. This names the sender. */
    memcpy(&sender, CMSG_DATA(&control.header), sizeof(sender));
    return control.header.cmsg_type == SCM_CREDENTIALS && sender.pid == pid ? length : -ESRCH;
}

/* Shows the process that the kernel lets us signal it. */
static bool prove(const struct process *process, const char *challenge)
{
    siginfo_t info = {.si_signo = CONTROL_SIGNAL, .si_code = SI_QUEUE};

    info.si_value.sival_ptr = (void *)strtoul(challenge, NULL, 16);
    return syscall(SYS_rt_tgsigqueueinfo, process->pid, process->control_tid, CONTROL_SIGNAL,
                   &info) == 0;
}

/* Returns as receive() does, or -EPERM if the process wants a proof that we cannot give. */
static ssize_t exchange(int fd, const struct process *process, const char *request, int timeout_ms,
                        struct reply *reply)
{
    ssize_t length;

    /* If this fails the connection is closed, perhaps with a reply that says why. */
    send(fd, request, strlen(request), MSG_NOSIGNAL);
    length = receive(fd, process->pid, timeout_ms, reply);
    if (length <= (ssize_t)strlen(REPLY_PROVE) ||
        strncmp(reply->text, REPLY_PROVE, strlen(REPLY_PROVE)) != 0)
        return length;
    reply->text[length] = '\0';
    if (!prove(process, reply->text + strlen(REPLY_PROVE)))
        return errno == ESRCH ? -ECONNRESET : -EPERM;
    send(fd, request, strlen(request), MSG_NOSIGNAL);
    return receive(fd, process->pid, timeout_ms, reply);
}

static int interpret(struct reply *reply, size_t length)
{
    static const char *const verdicts[] = {
        [EXIT_SUCCESS] = REPLY_OK, [EXIT_FAILURE] = REPLY_FAILED, [EXIT_USAGE] = REPLY_INVALID};

    /* Root may be asking another user's process, so nothing in the reply is trusted. */
    for (char *c = reply->text; c < reply->text + length; c++)
        if ((*c < ' ' || *c > '~') && *c != '\n')
            *c = '?';
    reply->text[length] = '\0';
    for (size_t code = 0; code < ARRAY_SIZE(verdicts); code++) {
        size_t skip = strlen(verdicts[code]);

        if (strncmp(reply->text, verdicts[code], skip) == 0) {
            memmove(reply->text, reply->text + skip, length - skip + 1);
            return (int)code;
        }
    }
    return fail(reply, "its reply makes no sense; use the tier command of its libtier", 0);
}

int client_ask(const struct process *process, const char *request, int timeout_ms,
               struct reply *reply)
{
    ssize_t length;
    int fd;

    if (!process->control_tid)
        return explain_no_thread(process, reply);
    if (process->stopped)
        return fail(reply, "it is stopped, and cannot answer until it continues", 0);
    fd = connect_by_listing(process);
    /* The thread shows a moment before its socket does. */
    for (int waited_ms = 0; fd == -ESRCH && waited_ms < START_PATIENCE_MS; waited_ms += RETRY_MS) {
        poll(NULL, 0, RETRY_MS);
        fd = connect_by_listing(process);
    }
    if (fd == -EPERM)
        return fail(reply, "it is in another network namespace; ask from there, or as root", 0);
    if (fd == -ESRCH)
        return fail(reply, "it has no control socket; see its standard error", 0);
    if (fd < 0)
        return fail(reply, "cannot connect to its control socket", -fd);
    length = exchange(fd, process, request, timeout_ms, reply);
    close(fd);
    if (length == -EPERM)
        return fail(reply, "permission denied: only someone who may signal it may ask that", 0);
    if (length == -ETIMEDOUT)
        return fail(reply, "it does not answer: it is frozen, or busy with another request", 0);
    if (length == -ESRCH)
        return fail(reply, "another process answered in its place", 0);
    if (length < 0)
        return fail(reply, "it went away without answering", 0);
    return interpret(reply, (size_t)length);
}

int client_status(const struct process *process, int timeout_ms, struct reply *reply,
                  struct status *status)
{
    int code;

    if (!process->control_tid && process_notice(process, reply->text, sizeof(reply->text))) {
        *status = (struct status){.state = "off",
                                  .engine = "none",
                                  .mechanism = "none",
                                  .policy = "",
                                  .choice = "",
                                  .cause = reply->text};
        return EXIT_SUCCESS;
    }
    code = client_ask(process, "stat", timeout_ms, reply);
    if (code == EXIT_SUCCESS)
        status_decode(reply->text, status);
    return code;
}

int client_heat_map(const struct process *process, struct reply *reply,
                    struct status_cell cells[STATUS_HEAT_CELLS], size_t *count)
{
    int code = client_ask(process, "map", CLIENT_PATIENCE_MS, reply);
    char *rest = code == EXIT_SUCCESS ? reply->text : NULL;

    for (*count = 0; rest && *rest && *count < STATUS_HEAT_CELLS; ++*count) {
        struct status_cell *cell = &cells[*count];
        char *field = parse_split(&rest, '\n');

        cell->start = strtoull(field, &field, 16);
        cell->pages = (uint32_t)strtoul(field, &field, 16);
        cell->tier = (uint8_t)(strtoul(field, &field, 16) % MAX_TIERS);
        cell->heat = (uint8_t)strtoul(field, &field, 16);
    }
    return code;
}

void client_check(const struct process *process, int code, const struct reply *reply)
{
    if (code != EXIT_SUCCESS)
        cli_exit(code, "process %d (%s): %s", process->pid, process->name, reply->text);
}

void client_change(const struct process *process, const char *request)
{
    struct reply reply;

    /* A change may bring gigabytes back, so it has no deadline. First see that it answers. */
    client_check(process, client_ask(process, "stat", CLIENT_PATIENCE_MS, &reply), &reply);
    client_check(process, client_ask(process, request, CLIENT_FOREVER, &reply), &reply);
}
