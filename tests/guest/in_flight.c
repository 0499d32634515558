/*
 * Memory that the kernel is using behind the page tables stays where it is.
 *
 *     in_flight TEST
 */
#include <aio.h>
#include <fcntl.h>
#include <libaio.h>
#include <liburing.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <tier.h>

#include "nfs_server.h"
#include "support/cold.h"

#define HUGE_BYTES ((size_t)2 << 20)

static int file;
static char *buffer;

static long by_pread(void)
{
    return pread(file, buffer, NFS_FILE_BYTES, 0);
}

static long by_readv(void)
{
    return readv(file, &(struct iovec){buffer, NFS_FILE_BYTES}, 1);
}

static long by_kernel_aio(void)
{
    io_context_t context = NULL;
    struct io_event event;
    struct iocb request;

    io_prep_pread(&request, file, buffer, NFS_FILE_BYTES, 0);
    if (io_setup(1, &context) || io_submit(context, 1, &(struct iocb *){&request}) != 1 ||
        io_getevents(context, 1, 1, &event, NULL) != 1)
        return -1;
    return (long)event.res;
}

static long by_posix_aio(void)
{
    struct aiocb request = {.aio_fildes = file,
                            .aio_buf = buffer,
                            .aio_nbytes = NFS_FILE_BYTES,
                            .aio_sigevent.sigev_notify = SIGEV_NONE};

    if (aio_read(&request) || aio_suspend((const struct aiocb *[]){&request}, 1, NULL))
        return -1;
    return aio_return(&request);
}

static long by_io_uring(void)
{
    struct io_uring_cqe *completion;
    struct io_uring ring;

    if (io_uring_queue_init(1, &ring, 0))
        return -1;
    io_uring_prep_read(io_uring_get_sqe(&ring), file, buffer, NFS_FILE_BYTES, 0);
    if (io_uring_submit(&ring) != 1 || io_uring_wait_cqe(&ring, &completion))
        return -1;
    return completion->res;
}

struct reader {
    long (*read)(void);
    long result;
};

static void *run_reader(void *argument)
{
    struct reader *reader = argument;

    reader->result = reader->read();
    return NULL;
}

/* NFS takes plain references to the frames, which UFFDIO_MOVE does not notice. */
static void read_from_nfs(void **state)
{
    struct reader *reader = *state;
    pthread_t thread;

    buffer = tier_map(NFS_FILE_BYTES);
    fill_text(buffer, NFS_FILE_BYTES, 1);
    make_cold(buffer, NFS_FILE_BYTES);
    fill_text(buffer, NFS_FILE_BYTES, 2);
    file = open(NFS_FILE, O_RDONLY | O_DIRECT);
    assert_true(file >= 0);
    assert_int_equal(pthread_create(&thread, NULL, run_reader, reader), 0);
    nfs_await_read();
    tier_move(buffer, NFS_FILE_BYTES, last_tier());
    nfs_answer_read();
    pthread_join(thread, NULL);
    close(file);
    assert_int_equal(reader->result, NFS_FILE_BYTES);
    for (size_t at = 0; at < NFS_FILE_BYTES; at++)
        assert_int_equal(buffer[at], NFS_FILE_BYTE);
    if (reader->read == by_pread || reader->read == by_readv)
        make_cold(buffer, NFS_FILE_BYTES);
}

static int mount_nfs(void **state)
{
    (void)state;
    nfs_start();
    return 0;
}

static int unmount_nfs(void **state)
{
    (void)state;
    nfs_stop();
    return 0;
}

static void pinned_huge_page(void **state)
{
    char *memory = tier_map(2 * HUGE_BYTES);
    char *huge = memory + -(uintptr_t)memory % HUGE_BYTES;
    struct iovec pinned = {huge, NFS_FILE_BYTES};
    struct io_uring ring;

    (void)state;
    assert_int_equal(madvise(huge, HUGE_BYTES, MADV_HUGEPAGE), 0);
    *huge = 1;
    assert_int_equal(resident_pages(huge, HUGE_BYTES), HUGE_BYTES / page_bytes());
    fill_text(huge, HUGE_BYTES, 1);
    assert_int_equal(io_uring_queue_init(1, &ring, 0), 0);
    assert_int_equal(io_uring_register_buffers(&ring, &pinned, 1), 0);
    tier_move(huge, HUGE_BYTES, last_tier());
    assert_int_equal(resident_pages(huge, pinned.iov_len), pinned.iov_len / page_bytes());
    assert_true(is_text(huge, HUGE_BYTES, 1));
}

#define READER(way)                                                                                \
    {                                                                                              \
#way, read_from_nfs, NULL, NULL, &(struct reader)                                          \
        {                                                                                          \
            .read = (way)                                                                          \
        }                                                                                          \
    }

int main(int argc, char **argv)
{
    /* io_uring ends tiering, and so comes last. */
    const struct CMUnitTest nfs[] = {READER(by_pread), READER(by_readv), READER(by_kernel_aio),
                                     READER(by_posix_aio), READER(by_io_uring)};
    const struct CMUnitTest huge[] = {cmocka_unit_test(pinned_huge_page)};

    require_engine();
    if (argc == 2 && strcmp(argv[1], "nfs") == 0)
        return cmocka_run_group_tests(nfs, mount_nfs, unmount_nfs);
    if (argc == 2 && strcmp(argv[1], "huge") == 0)
        return cmocka_run_group_tests(huge, NULL, NULL);
    fprintf(stderr, "usage: %s nfs|huge\n", argv[0]);
    return 2;
}
