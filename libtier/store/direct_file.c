#include "store/direct_file.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statfs.h>

#include "os/mem.h"
#include "os/sys.h"

#define SMALL_SECTOR_BYTES 512

/* For a disk that is too full to be timed: a read from an ordinary SSD. */
#define TYPICAL_READ_NS 100000
#define TIMED_READS 3

/* A kernel that is short of memory for a read soon has some again, and giving up is fatal. */
#define READ_TRIES 10000
#define READ_PAUSE_NS 1000000

static const char in_memory[] = "the directory is held in memory (tmpfs), so it would free none";
static const char not_direct[] = "the directory's file system cannot bypass the page cache";

/* O_EXCL forbids ever giving it a name, and mode 0 forbids opening it again through /proc. */
static long create(const char *directory, int flags)
{
    return sys(SYS_openat, AT_FDCWD, directory, O_TMPFILE | O_EXCL | O_RDWR | O_CLOEXEC | flags, 0);
}

static long transfer(long call, long fd, const char *buffer, size_t bytes, uint64_t offset)
{
    for (size_t done = 0; done < bytes;) {
        long result = sys(call, fd, buffer + done, bytes - done, offset + done);

        if (result > 0)
            done += (size_t)result;
        else if (result != -EINTR)
            return result ? result : -EIO;
    }
    return 0;
}

/* The kernel answers a write past the limit with SIGXFSZ, which would kill the program. */
static long write_within_limit(long fd, const void *buffer, size_t bytes, uint64_t offset)
{
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};

    sys_certain(SYS_prlimit64, 0, RLIMIT_FSIZE, NULL, &limit);
    if (offset + bytes > limit.rlim_cur)
        return -EFBIG;
    return transfer(SYS_pwrite64, fd, buffer, bytes, offset);
}

static long punch(long fd, size_t bytes, uint64_t offset)
{
    return sys(SYS_fallocate, fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, bytes);
}

static const char *cause_of(long error)
{
    switch (-error) {
    case ENOENT:
        return "the directory does not exist";
    case ENOTDIR:
        return "the path is not a directory";
    case EACCES:
    case EPERM:
    case EROFS:
        return "the directory is not writable";
    case EOPNOTSUPP:
        return "the directory's file system has no unnamed files (O_TMPFILE)";
    case EINVAL:
        return not_direct;
    default:
        return sys_error_text(error);
    }
}

/* Some file systems take O_DIRECT and ignore it, as does an overlay on tmpfs. */
static bool is_cached(long fd)
{
    long mapped = sys(SYS_mmap, NULL, DIRECT_BLOCK_BYTES, PROT_READ, MAP_SHARED, fd, 0);
    unsigned char resident = 0;

    if (sys_failed(mapped))
        return false;
    sys(SYS_mincore, mapped, DIRECT_BLOCK_BYTES, &resident);
    sys_certain(SYS_munmap, mapped, DIRECT_BLOCK_BYTES);
    return resident & 1;
}

/* ext4 refuses a read that is too small to be direct. btrfs serves it through the page cache. */
static bool reads_small_sectors(long fd, char *block)
{
    return transfer(SYS_pread64, fd, block, SMALL_SECTOR_BYTES, SMALL_SECTOR_BYTES) == 0 &&
           !is_cached(fd);
}

/* Writes a block and reads it back. A disk that is full now may have room later, and passes. */
static const char *probe(long fd, char *block, struct direct_file *file)
{
    long error = write_within_limit(fd, block, DIRECT_BLOCK_BYTES, 0);
    uint64_t least_ns = UINT32_MAX;

    if (error == -EINVAL || (!error && is_cached(fd)))
        return not_direct;
    for (unsigned i = 0; !error && i < TIMED_READS; i++) {
        uint64_t began_ns = sys_now_ns();

        error = transfer(SYS_pread64, fd, block, DIRECT_BLOCK_BYTES, 0);
        least_ns = min_u64(least_ns, sys_now_ns() - began_ns);
    }
    file->read_ns = error ? TYPICAL_READ_NS : (uint32_t)least_ns;
    file->sector_bytes =
        !error && reads_small_sectors(fd, block) ? SMALL_SECTOR_BYTES : DIRECT_BLOCK_BYTES;
    if (punch(fd, DIRECT_BLOCK_BYTES, 0) == -EOPNOTSUPP)
        return "the directory's file system cannot free parts of a file";
    return NULL;
}

/* Sets `fd` only on success. */
static const char *create_and_probe(const char *directory, struct direct_file *file, long *fd)
{
    struct statfs system = {0};
    struct stat status = {0};
    const char *cause;
    char *block;
    long created;

    sys(SYS_statfs, directory, &system);
    if (system.f_type == TMPFS_MAGIC || system.f_type == RAMFS_MAGIC)
        return in_memory;
    sys(SYS_newfstatat, AT_FDCWD, directory, &status, 0);
    *file =
        (struct direct_file){.directory_device = status.st_dev, .directory_inode = status.st_ino};
    created = create(directory, O_DIRECT);
    if (created < 0)
        return cause_of(created);
    block = mem_map(DIRECT_BLOCK_BYTES);
    cause = block ? probe(created, block, file) : cause_of(-ENOMEM);
    if (block)
        mem_unmap(block, DIRECT_BLOCK_BYTES);
    if (cause)
        sys_certain(SYS_close, created);
    else
        *fd = created;
    return cause;
}

const char *direct_file_check(const char *directory)
{
    struct direct_file file;
    long fd = -1;
    const char *cause = create_and_probe(directory, &file, &fd);

    if (!cause)
        sys_certain(SYS_close, fd);
    return cause;
}

static int keep(struct direct_file *file, long fd)
{
    int slot = fd < 0 ? (int)fd : fd_keep_file((int)fd);

    file->is_open = slot >= 0;
    if (file->is_open)
        file->slot = (enum fd_slot)slot;
    return file->is_open ? 0 : slot;
}

const char *direct_file_open(struct direct_file *file, const char *directory)
{
    long fd = -1;
    const char *cause = create_and_probe(directory, file, &fd);
    int error = cause ? 0 : keep(file, fd);

    return error ? sys_error_text(error) : cause;
}

int direct_file_open_like(struct direct_file *file, const struct direct_file *like,
                          const char *directory)
{
    struct stat status = {0};

    *file = *like;
    file->is_open = false;
    sys(SYS_newfstatat, AT_FDCWD, directory, &status, 0);
    if (status.st_dev != like->directory_device || status.st_ino != like->directory_inode)
        return -ENOENT;
    return keep(file, create(directory, O_DIRECT));
}

void direct_file_close(struct direct_file *file)
{
    if (file->is_open)
        fd_close_file(file->slot);
    file->is_open = false;
}

int direct_file_read(const struct direct_file *file, void *buffer, size_t bytes, uint64_t offset)
{
    for (unsigned tries = 1;; tries++) {
        long error = transfer(SYS_pread64, fd_get(file->slot), buffer, bytes, offset);

        if ((error != -ENOMEM && error != -EAGAIN) || tries == READ_TRIES)
            return (int)error;
        sys_certain(SYS_nanosleep, &(struct timespec){.tv_nsec = READ_PAUSE_NS});
    }
}

int direct_file_write(const struct direct_file *file, const void *buffer, size_t bytes,
                      uint64_t offset)
{
    return (int)write_within_limit(fd_get_verified(file->slot), buffer, bytes, offset);
}

int direct_file_punch(const struct direct_file *file, size_t bytes, uint64_t offset)
{
    return (int)punch(fd_get_verified(file->slot), bytes, offset);
}
