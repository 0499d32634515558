#include "os/fd.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/close_range.h>
#include <sched.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "os/lock.h"
#include "os/log.h"
#include "os/sys.h"

/* Just under the usual limit: a higher number would grow the table that every fork copies. */
#define HIGH_FD 1000

/* The thread that receives for the program may be stuck in a write to standard error. */
#define DELIVERY_PATIENCE_NS (5 * NS_PER_S)

/* Each holds the number plus one, so that zero is "none". */
static atomic_int in_program_table[FD_SLOTS];
static atomic_int in_private_table[FD_SLOTS];
static __thread bool private_table;

/* Set for the files and the socket pair, which we write to, so that no other file is mistaken. */
static struct identity {
    uint64_t device, inode;
} identities[FD_SLOTS];

static atomic_bool file_slot_taken[FD_MAX_FILES];

/* A message names a slot. It carries the slot's new file, or none to have it closed. */
static struct crossing {
    atomic_bool split;
    struct inbox {
        struct lock lock;
        atomic_uint unread;
        struct event emptied;
    } inboxes[2]; /* of the program's table, and of the private one */
} crossing ZEROED_IN_CHILD;

static atomic_int *own_table(void)
{
    return private_table ? in_private_table : in_program_table;
}

static long duplicate_high(long fd)
{
    struct rlimit limit = {HIGH_FD, HIGH_FD};
    long copy;

    sys(SYS_prlimit64, 0, RLIMIT_NOFILE, NULL, &limit);
    copy = sys(SYS_fcntl, fd, F_DUPFD_CLOEXEC,
               min_u64(HIGH_FD, max_u64(excess_u64(limit.rlim_cur, FD_SLOTS), 3)));
    return copy < 0 ? sys(SYS_fcntl, fd, F_DUPFD_CLOEXEC, 3) : copy;
}

static bool move_high(enum fd_slot slot, long fd)
{
    long high = duplicate_high(fd);

    in_program_table[slot] = (int)(high < 0 ? fd : high) + 1;
    if (high >= 0)
        sys_certain(SYS_close, fd);
    return high >= 0;
}

int fd_keep(enum fd_slot slot, long fd)
{
    /* In a full table it stays where it is. */
    if (fd >= 0)
        move_high(slot, fd);
    return fd < 0 ? (int)fd : 0;
}

void fd_close(enum fd_slot slot)
{
    int fd = atomic_exchange(&in_program_table[slot], 0) - 1;

    if (fd >= 0)
        sys_certain(SYS_close, fd);
}

int fd_get(enum fd_slot slot)
{
    if (private_table && crossing.inboxes[true].unread)
        fd_receive();
    return own_table()[slot] - 1;
}

static struct identity identity_of(int fd)
{
    struct stat status = {0};

    sys_certain(SYS_fstat, fd, &status);
    return (struct identity){status.st_dev, status.st_ino};
}

static int verified(enum fd_slot slot)
{
    int fd = own_table()[slot] - 1;
    struct identity found = fd < 0 || private_table ? identities[slot] : identity_of(fd);

    return memcmp(&found, &identities[slot], sizeof(found)) == 0 ? fd : -1;
}

int fd_get_verified(enum fd_slot slot)
{
    return fd_get(slot) < 0 ? -1 : verified(slot);
}

/* In the calling thread's table. An `fd` of -1 leaves the slot empty. */
static void replace(enum fd_slot slot, int fd)
{
    int old = verified(slot);

    own_table()[slot] = private_table ? fd + 1 : 0;
    if (old >= 0)
        sys_certain(SYS_close, old);
    if (!private_table)
        fd_keep(slot, fd);
}

void fd_connect_tables(void)
{
    int ends[2] = {-1, -1};

    /* A child lets go of its parent's pair. */
    sys(SYS_socketpair, AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, ends);
    for (unsigned end = 0; end < 2; end++) {
        struct identity identity = identity_of(ends[end]);

        replace(FD_PROGRAM_END + end, ends[end]);
        identities[FD_PROGRAM_END + end] = identity;
    }
}

struct message {
    enum fd_slot slot;
    struct iovec data;
    struct msghdr header;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
};

static long exchange(long call, struct message *message, bool with_file, int flags)
{
    message->data = (struct iovec){&message->slot, sizeof(message->slot)};
    message->header = (struct msghdr){.msg_iov = &message->data,
                                      .msg_iovlen = 1,
                                      .msg_control = with_file ? message->control : NULL,
                                      .msg_controllen = with_file ? sizeof(message->control) : 0};
    return sys_certain(call, verified(private_table ? FD_PRIVATE_END : FD_PROGRAM_END),
                       &message->header, flags);
}

void fd_receive(void)
{
    struct inbox *inbox = &crossing.inboxes[private_table];

    lock_acquire(&inbox->lock);
    for (; inbox->unread; inbox->unread--) {
        struct message message = {0};
        int fd = -1;

        if (exchange(SYS_recvmsg, &message, true, MSG_CMSG_CLOEXEC) < 0)
            continue;
        /* In a full table the message arrives without its file. */
        if (message.header.msg_controllen >= CMSG_LEN(sizeof(fd)))
            memcpy(&fd, message.control + CMSG_LEN(0), sizeof(fd));
        replace(message.slot, fd);
    }
    lock_release(&inbox->lock);
    event_signal(&inbox->emptied);
}

/* A fault in the program's table cannot be the one to receive: that table may be full by then. */
static int await_delivery(void)
{
    struct inbox *inbox = &crossing.inboxes[false];
    uint64_t deadline_ns = sys_now_ns() + DELIVERY_PATIENCE_NS;

    for (unsigned seen = event_read(&inbox->emptied); inbox->unread;
         seen = event_read(&inbox->emptied)) {
        if (sys_now_ns() > deadline_ns)
            return -ETIMEDOUT;
        /* Again and again, since the receiver misses a signal that comes before it waits. */
        log_relay_interrupt();
        event_wait(&inbox->emptied, seen, NS_PER_MS);
    }
    return 0;
}

/* Makes the other table's slot match the calling thread's. */
static int send_across(enum fd_slot slot)
{
    const struct cmsghdr rights = {
        .cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    struct message message = {.slot = slot};
    int fd = own_table()[slot] - 1;
    long error;

    if (!crossing.split)
        return 0;
    memcpy(message.control, &rights, sizeof(rights));
    memcpy(message.control + CMSG_LEN(0), &fd, sizeof(fd));
    error = exchange(SYS_sendmsg, &message, fd >= 0, MSG_NOSIGNAL);
    if (error < 0)
        return (int)error;
    crossing.inboxes[!private_table].unread++;
    if (!private_table)
        return 0;
    error = await_delivery();
    return !error && fd >= 0 && !in_program_table[slot] ? -EMFILE : (int)error;
}

int fd_keep_file(int fd)
{
    enum fd_slot slot = FD_FIRST_FILE;
    int error;

    while (slot < FD_SLOTS && atomic_exchange(&file_slot_taken[slot - FD_FIRST_FILE], true))
        slot++;
    if (slot == FD_SLOTS) {
        sys_certain(SYS_close, fd);
        return -EMFILE;
    }
    /* An unread message about the slot's last file must not take effect after this. */
    fd_receive();
    replace(slot, fd);
    identities[slot] = identity_of(own_table()[slot] - 1);
    error = send_across(slot);
    if (error)
        fd_close_file(slot);
    return error ? error : (int)slot;
}

void fd_close_file(enum fd_slot slot)
{
    fd_receive();
    replace(slot, -1);
    send_across(slot);
    file_slot_taken[slot - FD_FIRST_FILE] = false;
}

static int next_in(const atomic_int *table, unsigned from)
{
    int lowest = -1;

    for (int slot = 0; slot < FD_SLOTS; slot++) {
        int fd = table[slot] - 1;

        if (fd >= 0 && (unsigned)fd >= from && (lowest < 0 || fd < lowest))
            lowest = fd;
    }
    return lowest;
}

int fd_next_ours(unsigned from)
{
    return next_in(in_program_table, from);
}

bool fd_relocate(int fd)
{
    for (int slot = 0; slot < FD_SLOTS; slot++)
        if (fd >= 0 && in_program_table[slot] == fd + 1)
            return move_high(slot, fd);
    return true;
}

static void close_between(unsigned first, unsigned last)
{
    struct rlimit limit = {0, 0};

    if (sys(SYS_close_range, first, last, 0) == 0)
        return;
    sys_certain(SYS_prlimit64, 0, RLIMIT_NOFILE, NULL, &limit);
    for (uint64_t fd = first; fd <= last && fd < limit.rlim_cur; fd++)
        sys_certain(SYS_close, fd);
}

void fd_table_make_private(void)
{
    unsigned from = 0;

    /* Container profiles deny unshare, and allow close_range. Old kernels have only the former. */
    if (sys(SYS_close_range, ~0U, ~0U, CLOSE_RANGE_UNSHARE) < 0 &&
        sys(SYS_unshare, CLONE_FILES) < 0)
        return;
    for (int slot = 0; slot < FD_SLOTS; slot++)
        in_private_table[slot] = in_program_table[slot];
    crossing.split = true;
    private_table = true;
    for (int ours; (ours = next_in(in_private_table, from)) >= 0; from = (unsigned)ours + 1)
        if ((unsigned)ours > from)
            close_between(from, (unsigned)ours - 1);
    close_between(from, ~0U);
}

bool fd_table_is_private(void)
{
    return private_table;
}

void fd_table_inherit(bool is_private)
{
    private_table = is_private;
}
