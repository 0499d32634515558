/* System calls whose arguments lie in cold memory. cmocka's own SIGSEGV handler is in place. */
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <linux/filter.h>
#include <net/if.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/msg.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/un.h>
#include <sys/utsname.h>
#include <sys/wait.h>
#include <unistd.h>

#include "harness.h"

/* What programs built with _FORTIFY_SOURCE call. */
ssize_t checked_read(int fd, void *buffer, size_t bytes, size_t capacity) __asm__("__read_chk");
ssize_t checked_recvfrom(int fd, void *buffer, size_t bytes, size_t capacity, int flags,
                         void *address, socklen_t *address_bytes) __asm__("__recvfrom_chk");

static int ends[2];

static int connect_ends(void **state)
{
    (void)state;
    return socketpair(AF_UNIX, SOCK_DGRAM, 0, ends);
}

static int close_ends(void **state)
{
    (void)state;
    return close(ends[0]) | close(ends[1]);
}

static void send_text(uint64_t seed)
{
    assert_int_equal(write(ends[0], cold_text(DATA_BYTES, seed), DATA_BYTES), DATA_BYTES);
}

static void buffers(void **state)
{
    char *into = cold_zeros(DATA_BYTES);
    int file = open("buffers", O_RDWR | O_CREAT, 0600);

    (void)state;
    send_text(1);
    errno = EDOM;
    assert_int_equal(read(ends[1], into, DATA_BYTES), DATA_BYTES);
    assert_int_equal(errno, EDOM);
    assert_true(is_text(into, DATA_BYTES, 1));

    assert_int_equal(send(ends[0], cold_text(DATA_BYTES, 2), DATA_BYTES, 0), DATA_BYTES);
    make_cold(into, DATA_BYTES);
    assert_int_equal(checked_read(ends[1], into, DATA_BYTES, DATA_BYTES), DATA_BYTES);
    assert_true(is_text(into, DATA_BYTES, 2));

    assert_int_equal(pwrite(file, cold_text(DATA_BYTES, 3), DATA_BYTES, 7), DATA_BYTES);
    make_cold(into, DATA_BYTES);
    assert_int_equal(pread(file, into, DATA_BYTES, 7), DATA_BYTES);
    assert_true(is_text(into, DATA_BYTES, 3));
    close(file);
}

/* A page that has only been read may be write-protected, and may have a stored copy. */
static void a_write_by_the_kernel_outdates_the_stored_copy(void **state)
{
    char *buffer = cold_text(DATA_BYTES, 1);

    (void)state;
    assert_true(is_text(buffer, DATA_BYTES, 1));
    send_text(2);
    assert_int_equal(recv(ends[1], buffer, DATA_BYTES, 0), DATA_BYTES);
    make_cold(buffer, DATA_BYTES);
    assert_true(is_text(buffer, DATA_BYTES, 2));
}

enum {
    PIECES = 40,
    PIECE_BYTES = 1000
};

/* With a seed of 0 the pieces are empty. */
static struct iovec *cold_vector(uint64_t seed)
{
    struct iovec vector[PIECES];

    for (size_t i = 0; i < PIECES; i++)
        vector[i] = (struct iovec){
            seed ? cold_text(PIECE_BYTES, seed + i) : cold_zeros(PIECE_BYTES), PIECE_BYTES};
    return cold_copy(vector, sizeof(vector));
}

static void assert_vector(const struct iovec *vector, uint64_t seed)
{
    for (size_t i = 0; i < PIECES; i++)
        assert_true(is_text(vector[i].iov_base, PIECE_BYTES, seed + i));
}

static void vectors(void **state)
{
    struct iovec *into = cold_vector(0);

    (void)state;
    assert_int_equal(writev(ends[0], cold_vector(1), PIECES), PIECES * PIECE_BYTES);
    assert_int_equal(readv(ends[1], into, PIECES), PIECES * PIECE_BYTES);
    assert_vector(into, 1);

    into = cold_vector(0);
    assert_int_equal(syscall(SYS_writev, ends[0], cold_vector(2), PIECES), PIECES * PIECE_BYTES);
    assert_int_equal(syscall(SYS_readv, ends[1], into, PIECES), PIECES * PIECE_BYTES);
    assert_vector(into, 2);
}

static void messages(void **state)
{
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof(int))];
    } control = {.header = {CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS}};
    struct msghdr *in =
        COLD(struct msghdr, .msg_iov = cold_vector(0), .msg_iovlen = PIECES,
             .msg_control = cold_zeros(sizeof(control)), .msg_controllen = sizeof(control));
    struct msghdr *out;
    int passed;

    (void)state;
    memcpy(CMSG_DATA(&control.header), &ends[0], sizeof(int));
    out = COLD(struct msghdr, .msg_iov = cold_vector(1), .msg_iovlen = PIECES,
               .msg_control = cold_copy(&control, sizeof(control)),
               .msg_controllen = sizeof(control));
    assert_int_equal(sendmsg(ends[0], out, 0), PIECES * PIECE_BYTES);
    assert_int_equal(recvmsg(ends[1], in, 0), PIECES * PIECE_BYTES);
    assert_vector(in->msg_iov, 1);
    assert_int_equal(in->msg_flags, 0);
    memcpy(&passed, CMSG_DATA((struct cmsghdr *)in->msg_control), sizeof(passed));
    assert_int_equal(close(passed), 0);
}

static void batches_of_messages(void **state)
{
    struct mmsghdr out[2], in[2], *received;

    (void)state;
    for (int i = 0; i < 2; i++) {
        out[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = cold_vector(i + 1), .msg_iovlen = PIECES}};
        in[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = cold_vector(0), .msg_iovlen = PIECES}};
    }
    received = cold_copy(in, sizeof(in));
    assert_int_equal(sendmmsg(ends[0], cold_copy(out, sizeof(out)), 2, 0), 2);
    assert_int_equal(recvmmsg(ends[1], received, 2, 0, COLD(struct timespec, 9, 0)), 2);
    assert_vector(received[0].msg_hdr.msg_iov, 1);
    assert_vector(received[1].msg_hdr.msg_iov, 2);
}

static void addresses_and_options(void **state)
{
    const struct sockaddr_un name = {AF_UNIX, "socket"};
    struct sockaddr_un *from = cold_zeros(sizeof(name));
    struct sock_filter accept_all = BPF_STMT(BPF_RET | BPF_K, UINT_MAX);
    int fd = socket(AF_UNIX, SOCK_DGRAM, 0);
    int *type = COLD(int, 0);

    (void)state;
    assert_int_equal(bind(fd, cold_copy(&name, sizeof(name)), sizeof(name)), 0);
    assert_int_equal(getsockopt(fd, SOL_SOCKET, SO_TYPE, type, COLD(socklen_t, sizeof(int))), 0);
    assert_int_equal(*type, SOCK_DGRAM);
    assert_int_equal(
        setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER,
                   COLD(struct sock_fprog, 1, cold_copy(&accept_all, sizeof(accept_all))),
                   sizeof(struct sock_fprog)),
        0);
    assert_int_equal(
        sendto(fd, cold_string("x"), 1, 0, cold_copy(&name, sizeof(name)), sizeof(name)), 1);
    assert_int_equal(
        checked_recvfrom(fd, cold_zeros(1), 1, 1, 0, from, COLD(socklen_t, sizeof(name))), 1);
    assert_string_equal(from->sun_path, "socket");
    close(fd);
}

static void readiness(void **state)
{
    struct pollfd many[1000], *polled;
    struct epoll_event *events = cold_zeros(DATA_BYTES);
    int epoll = epoll_create1(0);
    fd_set set;
    sigset_t all;

    (void)state;
    sigfillset(&all);
    for (size_t i = 0; i < COUNT(many); i++)
        many[i] = (struct pollfd){ends[0], POLLOUT, 0};
    assert_int_equal(poll(cold_copy(many, sizeof(many)), COUNT(many), 0), COUNT(many));
    polled = cold_copy(many, sizeof(many));
    assert_int_equal(ppoll(polled, COUNT(many), NULL, cold_copy(&all, sizeof(all))), COUNT(many));
    assert_int_equal(polled[COUNT(many) - 1].revents, POLLOUT);

    FD_ZERO(&set);
    FD_SET(ends[0], &set);
    assert_int_equal(select(FD_SETSIZE, NULL, cold_copy(&set, sizeof(set)), NULL, NULL), 1);
    assert_int_equal(syscall(SYS_pselect6, FD_SETSIZE, NULL, cold_copy(&set, sizeof(set)), NULL,
                             COLD(struct timespec, 9, 0),
                             COLD(struct iovec, cold_copy(&all, sizeof(all)), sizeof(long))),
                     1);

    assert_int_equal(
        epoll_ctl(epoll, EPOLL_CTL_ADD, ends[0], COLD(struct epoll_event, EPOLLOUT, {.u64 = 42})),
        0);
    assert_int_equal(epoll_wait(epoll, events, 100, 0), 1);
    assert_int_equal(events->data.u64, 42);
    make_cold(events, DATA_BYTES);
    assert_int_equal(epoll_pwait(epoll, events, 100, 0, cold_copy(&all, sizeof(all))), 1);
    close(epoll);
}

static void paths(void **state)
{
    struct stat *status = cold_zeros(sizeof(*status));
    char *text = cold_zeros(PATH_MAX);

    (void)state;
    assert_int_equal(mkdir(cold_string("directory"), 0700), 0);
    assert_int_equal(close(open(cold_string("directory/file"), O_CREAT | O_WRONLY, 0600)), 0);
    assert_int_equal(rename(cold_string("directory/file"), cold_string("directory/moved")), 0);
    assert_int_equal(symlink(cold_string("directory/moved"), cold_string("a link")), 0);
    assert_int_equal(readlink(cold_string("a link"), text, PATH_MAX), strlen("directory/moved"));
    assert_string_equal(text, "directory/moved");
    assert_int_equal(stat(cold_string("a link"), status), 0);
    assert_int_equal(status->st_mode, S_IFREG | 0600);
    assert_int_equal(statx(AT_FDCWD, cold_string("a link"), 0, 0, cold_zeros(sizeof(struct statx))),
                     0);
    assert_int_equal(access(cold_string("directory/moved"), R_OK), 0);
    assert_int_equal(utimensat(AT_FDCWD, cold_string("a link"), cold_zeros(32), 0), 0);
    assert_int_equal(unlink(cold_string("a link")), 0);
}

static void result_structures(void **state)
{
    struct utsname *system = cold_zeros(sizeof(*system));
    int *status = COLD(int, -1), *pair = cold_zeros(2 * sizeof(int));
    pid_t child;

    (void)state;
    assert_int_equal(uname(system), 0);
    assert_string_equal(system->sysname, "Linux");
    assert_int_equal(pipe(pair), 0);
    assert_int_equal(close(pair[0]) | close(pair[1]), 0);
    assert_int_equal(getrlimit(RLIMIT_STACK, cold_zeros(sizeof(struct rlimit))), 0);
    assert_int_equal(clock_gettime(CLOCK_THREAD_CPUTIME_ID, COLD(struct timespec, 0, 0)), 0);
    assert_int_equal(nanosleep(COLD(struct timespec, 0, 1), NULL), 0);
    assert_int_equal(sched_getaffinity(0, sizeof(cpu_set_t), cold_zeros(sizeof(cpu_set_t))), 0);
    assert_int_equal(prctl(PR_GET_NAME, cold_zeros(16)), 0);
    assert_int_equal(sigprocmask(SIG_BLOCK, NULL, cold_zeros(sizeof(sigset_t))), 0);
    assert_int_equal(sigpending(cold_zeros(sizeof(sigset_t))), 0);
    assert_int_equal(sigaltstack(NULL, cold_zeros(sizeof(stack_t))), 0);
    assert_int_equal(fcntl(STDOUT_FILENO, F_GETOWN_EX, cold_zeros(sizeof(struct f_owner_ex))), 0);
    child = fork();
    if (child == 0)
        _exit(3);
    assert_int_equal(wait4(child, status, 0, cold_zeros(sizeof(struct rusage))), child);
    assert_int_equal(WEXITSTATUS(*status), 3);
}

static void ioctls(void **state)
{
    int *waiting = COLD(int, 0);
    struct ifconf plain = {DATA_BYTES, {NULL}};
    struct ifconf *list = COLD(struct ifconf, DATA_BYTES, {cold_zeros(DATA_BYTES)});

    (void)state;
    send_text(1);
    assert_int_equal(ioctl(ends[1], FIONREAD, waiting), 0);
    assert_int_equal(*waiting, DATA_BYTES);
    assert_int_equal(ioctl(ends[0], SIOCGIFCONF, &plain), 0);
    assert_int_equal(ioctl(ends[0], SIOCGIFCONF, list), 0);
    assert_int_equal(list->ifc_len, plain.ifc_len);
}

static void message_queues(void **state)
{
    int queue = msgget(IPC_PRIVATE, 0600);
    struct message {
        long type;
        char text[4096];
    } *received = cold_zeros(sizeof(*received));
    long sent, got;

    (void)state;
    if (queue < 0)
        skip();
    sent = msgsnd(queue, COLD(struct message, 1, "text"), sizeof(received->text), 0);
    got = msgrcv(queue, received, sizeof(received->text), 0, IPC_NOWAIT);
    msgctl(queue, IPC_RMID, NULL);
    assert_int_equal(sent, 0);
    assert_int_equal(got, sizeof(received->text));
    assert_string_equal(received->text, "text");
}

static void calls_without_a_shape(void **state)
{
    (void)state;
    assert_int_equal(syscall(SYS_sched_getattr, 0, cold_zeros(48), 48, 0), 0);
    assert_int_equal(syscall(SYS_waitid, P_ALL, 0, cold_zeros(sizeof(siginfo_t)), WEXITED, 0), -1);
    assert_int_equal(errno, ECHILD);
    assert_int_equal(syscall(9999, cold_zeros(1)), -1);
    assert_int_equal(errno, ENOSYS);
}

static void calls_inside_libc(void **state)
{
    char *name = cold_string("temporary-XXXXXX"), *directory = cold_zeros(PATH_MAX);
    eventfd_t *count = COLD(eventfd_t, 0);
    int event = eventfd(5, 0);
    glob_t found;

    (void)state;
    assert_int_equal(close(mkstemp(name)), 0);
    assert_int_equal(fclose(fopen(cold_string(name), "r")), 0);
    assert_int_equal(closedir(opendir(cold_string("./././././."))), 0);
    assert_non_null(getcwd(directory, PATH_MAX));
    assert_string_equal(realpath(cold_string("."), cold_zeros(PATH_MAX)), directory);
    assert_int_equal(glob(cold_string(name), 0, NULL, &found), 0);
    globfree(&found);
    assert_int_equal(remove(cold_string(name)), 0);
    assert_int_equal(getrandom(cold_zeros(256), 256, 0), 256);
    assert_int_equal(getentropy(cold_zeros(256), 256), 0);
    assert_int_equal(eventfd_read(event, count), 0);
    assert_int_equal(*count, 5);
    assert_non_null(dlopen(cold_string("libresolv.so.2"), RTLD_NOW));
    close(event);
}

static void streams(void **state)
{
    const size_t bytes = 8UL * DATA_BYTES;
    char *into = cold_zeros(bytes), *buffer = cold_zeros(DATA_BYTES), *string;
    FILE *stream = fopen("stream", "w+");

    (void)state;
    assert_int_equal(fwrite(cold_text(bytes, 1), 1, bytes, stream), bytes);
    rewind(stream);
    assert_int_equal(fread(into, 1, bytes, stream), bytes);
    assert_true(is_text(into, bytes, 1));

    string = cold_text(bytes, 2);
    string[bytes - 1] = '\0';
    make_cold(string, bytes);
    assert_int_equal(fprintf(stream, "<%s>", string), bytes + 1);
    assert_int_equal(fclose(stream), 0);

    stream = fopen("stream", "w+");
    assert_int_equal(setvbuf(stream, buffer, _IOFBF, DATA_BYTES), 0);
    assert_true(fputs("first", stream) >= 0 && fputs(" second", stream) >= 0);
    make_cold(buffer, DATA_BYTES);
    assert_int_equal(fflush(stream), 0);
    rewind(stream);
    make_cold(buffer, DATA_BYTES);
    assert_string_equal(fgets(into, 100, stream), "first second");
    assert_int_equal(fclose(stream), 0);
}

static long receive(void *buffer)
{
    return read(ends[1], buffer, DATA_BYTES);
}

static void a_buffer_goes_cold_during_the_call(void **state)
{
    char *buffer = cold_zeros(DATA_BYTES);
    struct sleeper reader;

    (void)state;
    sleeper_start(&reader, receive, buffer, SYS_read);
    try_to_evict(buffer, DATA_BYTES);
    send_text(1);
    assert_int_equal(sleeper_finish(&reader), DATA_BYTES);
    make_cold(buffer, DATA_BYTES);
    assert_true(is_text(buffer, DATA_BYTES, 1));
}

static void a_blocked_call_can_be_cancelled(void **state)
{
    struct sleeper reader;

    (void)state;
    sleeper_start(&reader, receive, cold_zeros(DATA_BYTES), SYS_read);
    assert_int_equal(pthread_cancel(reader.thread), 0);
    assert_int_equal(sleeper_finish(&reader), (long)PTHREAD_CANCELED);
}

#define assert_fault(call) assert_true((errno = 0, (call) == -1 && errno == EFAULT))

static void bad_pointers_give_efault(void **state)
{
    char *closed = (char *)cold_zeros(4 * page_bytes()) + sizeof(long);
    void *bad[] = {closed, (void *)16, (void *)-16, (void *)(1L << 60)};

    (void)state;
    assert_int_equal(mprotect(closed, page_bytes(), PROT_NONE), 0);
    for (size_t i = 0; i < COUNT(bad); i++) {
        assert_fault(write(ends[0], bad[i], 8));
        assert_fault(writev(ends[0], bad[i], 2));
        assert_fault(writev(ends[0], &(struct iovec){bad[i], 8}, 1));
        assert_fault(sendmsg(ends[0], bad[i], 0));
        assert_fault(sendmsg(ends[0], &(struct msghdr){.msg_iov = bad[i], .msg_iovlen = 1}, 0));
        assert_fault(sendmmsg(ends[0], bad[i], 1, 0));
        assert_fault(getsockopt(ends[0], SOL_SOCKET, SO_TYPE, &(int){0}, bad[i]));
        assert_fault(ioctl(ends[0], SIOCGIFCONF, bad[i]));
        assert_fault(open(bad[i], O_RDONLY));
        assert_fault(execve("/bin/false", bad[i], NULL));
        assert_fault(execve("/bin/false", (char *[]){bad[i], NULL}, NULL));
        assert_fault(sigsuspend(bad[i]));
        assert_fault(sigaltstack(bad[i], NULL));
        assert_fault(sigprocmask(SIG_BLOCK, NULL, bad[i]));
        assert_fault(syscall(SYS_rt_sigaction, SIGSEGV, bad[i], NULL, sizeof(long)));
    }
}

int main(void)
{
#define TEST(function) cmocka_unit_test_setup_teardown(function, connect_ends, close_ends)
    const struct CMUnitTest tests[] = {
        TEST(buffers),
        TEST(a_write_by_the_kernel_outdates_the_stored_copy),
        TEST(vectors),
        TEST(messages),
        TEST(batches_of_messages),
        TEST(addresses_and_options),
        TEST(readiness),
        TEST(paths),
        TEST(result_structures),
        TEST(ioctls),
        TEST(message_queues),
        TEST(calls_without_a_shape),
        TEST(calls_inside_libc),
        TEST(streams),
        TEST(a_buffer_goes_cold_during_the_call),
        TEST(a_blocked_call_can_be_cancelled),
        TEST(bad_pointers_give_efault),
    };

    require_engine();
    enter_scratch_directory();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
