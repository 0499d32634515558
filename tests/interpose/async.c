/* I/O that uses a buffer behind the program's back. */
#include <aio.h>
#include <errno.h>
#include <fcntl.h>
#include <libaio.h>
#include <liburing.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <tier.h>

#include "harness.h"

#define BLOCK_BYTES (1 << 20)

static char *cold_block(uint64_t seed)
{
    char *block = managed(BLOCK_BYTES);

    fill_text(block, BLOCK_BYTES, seed);
    make_cold(block, BLOCK_BYTES);
    return block;
}

/* A file that holds the text of seed 1. */
static int open_direct(void)
{
    int fd;

    enter_scratch_directory();
    fd = open("file", O_RDWR | O_CREAT | O_DIRECT, 0600);
    if (fd < 0 && errno == EINVAL)
        skip_scenario("the file system of /var/tmp has no O_DIRECT");
    assert_int_equal(write(fd, cold_block(1), BLOCK_BYTES), BLOCK_BYTES);
    return fd;
}

static atomic_bool done;

static void *keep_evicting(void *block)
{
    while (!done)
        try_to_evict(block, BLOCK_BYTES);
    return NULL;
}

static void direct_io(void)
{
    int fd = open_direct();
    char *block = cold_block(2);
    pthread_t evictor;

    assert_int_equal(pthread_create(&evictor, NULL, keep_evicting, block), 0);
    for (int round = 0; round < 20; round++) {
        memset(block, 0, BLOCK_BYTES);
        assert_int_equal(pread(fd, block, BLOCK_BYTES, 0), BLOCK_BYTES);
        assert_true(is_text(block, BLOCK_BYTES, 1));
    }
    done = true;
    pthread_join(evictor, NULL);
}

static int pipe_ends[2];

static long read_from_pipe(void *buffer)
{
    return read(pipe_ends[0], buffer, DATA_BYTES);
}

/* No engine can tell a read that copies from one that has a device write to the frames. */
static void a_read_keeps_its_buffer_in_place(void)
{
    char *buffer = managed(DATA_BYTES);
    struct sleeper sleeper;
    size_t pages;

    fill_text(buffer, DATA_BYTES, 1);
    pages = resident_pages(buffer, DATA_BYTES);
    assert_int_equal(pipe(pipe_ends), 0);
    for (int round = 0; round < 2; round++) {
        sleeper_start(&sleeper, read_from_pipe, buffer, SYS_read);
        try_to_evict(buffer, DATA_BYTES);
        assert_int_equal(resident_pages(buffer, DATA_BYTES), pages);
        assert_int_equal(write(pipe_ends[1], "x", 1), 1);
        assert_int_equal(sleeper_finish(&sleeper), 1);
    }
    make_cold(buffer, DATA_BYTES);
}

static void a_buffer_that_was_open_goes_cold(void)
{
    char *buffer = managed(DATA_BYTES);
    int zeros = open("/dev/zero", O_RDONLY);

    for (int round = 0; round < 4; round++) {
        fill_text(buffer, DATA_BYTES, 1);
        if (round >= 2)
            make_cold(buffer, DATA_BYTES);
        assert_int_equal(read(zeros, buffer, DATA_BYTES), DATA_BYTES);
    }
}

/* epoll_wait is tried before its array is opened. The first attempt must not use up the event. */
static void a_single_edge_reaches_a_cold_array(void)
{
    struct epoll_event wanted = {.events = EPOLLIN | EPOLLET | EPOLLONESHOT, .data.u64 = 42};
    struct epoll_event *found = cold_zeros(sizeof(*found));
    int poller = epoll_create1(0);

    assert_int_equal(pipe(pipe_ends), 0);
    assert_int_equal(epoll_ctl(poller, EPOLL_CTL_ADD, pipe_ends[0], &wanted), 0);
    assert_int_equal(write(pipe_ends[1], "x", 1), 1);
    errno = EDOM;
    assert_int_equal(epoll_wait(poller, found, 1, 0), 1);
    assert_int_equal(errno, EDOM);
    assert_int_equal(found->data.u64, 42);
    assert_int_equal(epoll_wait(poller, found, 1, 0), 0);
}

static void kernel_aio(void)
{
    int fd = open_direct();
    char *block = cold_block(2);
    struct io_event *event = cold_zeros(sizeof(*event));
    io_context_t context = NULL;
    struct iocb request;

    if (io_setup(1, &context) < 0)
        skip_scenario("the kernel refuses AIO");
    io_prep_pread(&request, fd, block, BLOCK_BYTES, 0);
    assert_int_equal(
        io_submit(context, 1, COLD(struct iocb *, cold_copy(&request, sizeof(request)))), 1);
    try_to_evict(block, BLOCK_BYTES);
    assert_int_equal(io_getevents(context, 1, 1, event, NULL), 1);
    assert_int_equal(event->res, BLOCK_BYTES);
    assert_true(is_text(block, BLOCK_BYTES, 1));
}

static void posix_aio(void)
{
    char *buffer = cold_zeros(DATA_BYTES);
    struct aiocb *request;
    int ends[2];

    assert_int_equal(pipe(ends), 0);
    request = COLD(struct aiocb, .aio_fildes = ends[0], .aio_buf = buffer, .aio_nbytes = DATA_BYTES,
                   .aio_sigevent.sigev_notify = SIGEV_NONE);
    assert_int_equal(aio_read(request), 0);
    try_to_evict(buffer, DATA_BYTES);
    try_to_evict(request, sizeof(*request));
    assert_int_equal(write(ends[1], cold_text(DATA_BYTES, 1), DATA_BYTES), DATA_BYTES);
    assert_int_equal(aio_suspend((const struct aiocb *[]){request}, 1, NULL), 0);
    assert_int_equal(aio_return(request), DATA_BYTES);
    assert_true(is_text(buffer, DATA_BYTES, 1));
}

static void read_through(struct io_uring *ring, char *buffer)
{
    struct io_uring_cqe *completion;
    char text[DATA_BYTES];
    int ends[2];

    fill_text(text, sizeof(text), 1);
    assert_int_equal(pipe(ends), 0);
    io_uring_prep_read(io_uring_get_sqe(ring), ends[0], buffer, DATA_BYTES, 0);
    assert_int_equal(io_uring_submit(ring), 1);
    tier_move(buffer, DATA_BYTES, last_tier()); /* refused, where tiering has had to stop */
    assert_int_equal(write(ends[1], text, DATA_BYTES), DATA_BYTES);
    assert_int_equal(io_uring_wait_cqe(ring, &completion), 0);
    assert_int_equal(completion->res, DATA_BYTES);
    assert_true(is_text(buffer, DATA_BYTES, 1));
}

static void io_uring_by_library(void)
{
    char *buffer = cold_zeros(DATA_BYTES);
    struct io_uring ring;
    int error = io_uring_queue_init(1, &ring, 0);

    if (error == -EPERM || syscall(SYS_io_uring_enter, -1, 0, 0, 0, NULL, 0) * errno == -ENOSYS)
        skip_scenario("the kernel refuses io_uring");
    assert_int_equal(error, 0);
    read_through(&ring, buffer);
}

static void io_uring_by_syscall(void)
{
    char *buffer = cold_zeros(DATA_BYTES);
    struct io_uring_params *parameters = cold_zeros(sizeof(*parameters));
    long fd = syscall(SYS_io_uring_setup, 1, parameters);
    struct io_uring ring;

    if (fd < 0 && (errno == EPERM || errno == ENOSYS))
        skip_scenario("the kernel refuses io_uring");
    assert_int_equal(io_uring_queue_mmap((int)fd, parameters, &ring), 0);
    read_through(&ring, buffer);
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(direct_io),
        SCENARIO(kernel_aio),
        SCENARIO(posix_aio),
        SCENARIO(io_uring_by_library),
        SCENARIO(io_uring_by_syscall),
        SCENARIO(a_read_keeps_its_buffer_in_place),
        SCENARIO(a_buffer_that_was_open_goes_cold),
        SCENARIO(a_single_edge_reaches_a_cold_array),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
