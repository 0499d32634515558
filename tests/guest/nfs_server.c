#include "nfs_server.h"

#include <arpa/inet.h>
#include <signal.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <linux/nfs_mount.h>

#include "support/cold.h"

#define LAST_FRAGMENT 0x80000000U

/* A file handle is one word. */
enum {
    ROOT_HANDLE = 1,
    FILE_HANDLE
};
enum {
    PING = 0,
    GETATTR = 1,
    LOOKUP = 3,
    ACCESS = 4,
    READ = 6,
    FSINFO = 19,
    PATHCONF = 20
};
enum {
    STATUS_OK = 0,
    STATUS_UNSUPPORTED = 10004
};

static int pace[2];
static pid_t server;

static uint32_t reply[NFS_FILE_BYTES / 4 + 64];
static size_t reply_words;

static void put_words(const uint32_t *words, size_t count)
{
    for (size_t at = 0; at < count; at++)
        reply[reply_words++] = htonl(words[at]);
}

#define PUT(...) put_words((uint32_t[]){__VA_ARGS__}, sizeof((uint32_t[]){__VA_ARGS__}) / 4)

static void put_attributes(uint32_t handle)
{
    PUT(handle == ROOT_HANDLE ? NF3DIR : NF3REG, 0755, 1, 0, 0); /* type, mode, links, owners */
    PUT(0, NFS_FILE_BYTES, 0, NFS_FILE_BYTES, 0, 0);             /* size, space used, device */
    PUT(0, 1, 0, handle);                                        /* file system, inode */
    PUT(0, 0, 0, 0, 0, 0);                                       /* three times */
}

static void put_data(uint32_t bytes)
{
    char token = 0;

    if (write(pace[1], &token, 1) != 1 || read(pace[1], &token, 1) != 1 || bytes > NFS_FILE_BYTES)
        _exit(1);
    PUT(STATUS_OK, false, bytes, true, bytes);
    memset(reply + reply_words, NFS_FILE_BYTE, bytes);
    reply_words += bytes / 4;
}

/* `false` stands for optional attributes that are left out. */
static void put_result(uint32_t procedure, const uint32_t *arguments)
{
    const uint32_t most = NFS_FILE_BYTES;

    switch (procedure) {
    case PING:
        break;
    case GETATTR:
        PUT(STATUS_OK);
        put_attributes(ntohl(arguments[1]));
        break;
    case LOOKUP:
        PUT(STATUS_OK, 4, FILE_HANDLE, true);
        put_attributes(FILE_HANDLE);
        PUT(false);
        break;
    case ACCESS:
        PUT(STATUS_OK, false, ntohl(arguments[2]));
        break;
    case READ:
        put_data(ntohl(arguments[4]));
        break;
    case FSINFO:
        PUT(STATUS_OK, false, most, most, 4096, most, most, 4096, 4096, 1, 0, 1, 0, 0);
        break;
    case PATHCONF:
        PUT(STATUS_OK, false, 1, 255, true, true, false, true);
        break;
    default:
        PUT(STATUS_UNSUPPORTED, false);
    }
}

/* Steps over the credential or the verifier: a flavour, a length and the padded bytes. */
static const uint32_t *after_authentication(const uint32_t *field)
{
    return field + 2 + (ntohl(field[1]) + 3) / 4;
}

static void serve(int connection)
{
    uint32_t call[1024], header;

    while (recv(connection, &header, sizeof(header), MSG_WAITALL) == sizeof(header)) {
        size_t bytes = ntohl(header) & ~LAST_FRAGMENT;

        if (bytes > sizeof(call) || recv(connection, call, bytes, MSG_WAITALL) != (ssize_t)bytes)
            return;
        reply_words = 1;
        PUT(ntohl(call[0]), 1, 0, 0, 0, 0); /* a reply, accepted, no verifier, carried out */
        put_result(ntohl(call[5]), after_authentication(after_authentication(call + 6)));
        reply[0] = htonl(LAST_FRAGMENT | (uint32_t)(reply_words - 1) * 4);
        send(connection, reply, reply_words * 4, MSG_NOSIGNAL);
    }
}

void nfs_start(void)
{
    struct nfs_mount_data options = {
        .version = NFS_MOUNT_VERSION,
        .flags = NFS_MOUNT_VER3 | NFS_MOUNT_TCP | NFS_MOUNT_NONLM | NFS_MOUNT_NOACL,
        .timeo = 600,
        .hostname = "localhost",
        .addr = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}},
        .root = {4, {0, 0, 0, ROOT_HANDLE}},
    };
    struct sockaddr *address = (struct sockaddr *)&options.addr;
    socklen_t address_bytes = sizeof(options.addr);
    int listener = socket(AF_INET, SOCK_STREAM, 0);

    assert_int_equal(bind(listener, address, address_bytes), 0);
    assert_int_equal(getsockname(listener, address, &address_bytes), 0);
    assert_int_equal(listen(listener, 1), 0);
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, pace), 0);
    server = fork();
    if (server == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        for (;;)
            serve(accept(listener, NULL, NULL));
    }
    close(listener);
    mkdir("/nfs", 0755);
    assert_int_equal(mount("localhost:/", "/nfs", "nfs", 0, &options), 0);
}

void nfs_stop(void)
{
    assert_int_equal(umount2("/nfs", MNT_DETACH), 0);
    kill(server, SIGKILL);
    waitpid(server, NULL, 0);
}

void nfs_await_read(void)
{
    char token;

    assert_int_equal(read(pace[0], &token, 1), 1);
}

void nfs_answer_read(void)
{
    assert_int_equal(write(pace[0], "", 1), 1);
}
