#include "disk.h"

#include <dirent.h>
#include <err.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <unistd.h>

#define EXIT_SKIP 77
#define BLOCK_BYTES 4096

static char directory[PATH_MAX];

/* It is empty, since a file tier's files have no names. */
static void remove_directory(void)
{
    rmdir(directory);
}

const char *disk_directory(void)
{
    const char *parent = getenv("TEST_DIRECTORY");
    char template[PATH_MAX];
    struct statfs system;
    int fd;

    if (*directory)
        return directory;
    snprintf(template, sizeof(template), "%s/Tier-XXXXXX", parent ? parent : ".");
    if (!mkdtemp(template) || !realpath(template, directory) || statfs(directory, &system))
        err(EXIT_FAILURE, "%s", template);
    atexit(remove_directory);
    fd = open(directory, O_TMPFILE | O_RDWR | O_DIRECT, 0600);
    if (fd < 0 || system.f_type == TMPFS_MAGIC || strpbrk(directory, ",:")) {
        printf("skipped: %s is in memory, has no unnamed direct files, or has a comma or a colon "
               "in its path\n",
               directory);
        exit(EXIT_SKIP);
    }
    close(fd);
    return directory;
}

static unsigned list_files(int *highest)
{
    DIR *listing = opendir("/proc/thread-self/fd");
    unsigned count = 0;

    if (!listing)
        err(EXIT_FAILURE, "/proc/thread-self/fd");
    *highest = -1;
    for (const struct dirent *entry; (entry = readdir(listing));) {
        char target[PATH_MAX] = "";

        if (readlinkat(dirfd(listing), entry->d_name, target, sizeof(target) - 1) > 0 &&
            strncmp(target, directory, strlen(directory)) == 0) {
            *highest = (int)strtol(entry->d_name, NULL, 10);
            count++;
        }
    }
    closedir(listing);
    return count;
}

unsigned disk_file_count(void)
{
    return list_files(&(int){0});
}

int disk_file(void)
{
    int fd;

    list_files(&fd);
    return fd;
}

static struct stat file_status(void)
{
    struct stat status;

    if (fstat(disk_file(), &status))
        err(EXIT_FAILURE, "the tier's file");
    return status;
}

size_t disk_allocated_bytes(void)
{
    return (size_t)file_status().st_blocks * 512;
}

size_t disk_cached_pages(void)
{
    size_t bytes = (size_t)file_status().st_size;
    size_t pages = bytes / (size_t)getpagesize();
    unsigned char *resident = calloc(pages + 1, 1);
    void *start = mmap(NULL, bytes, PROT_READ, MAP_SHARED, disk_file(), 0);
    size_t count = 0;

    if (!resident || start == MAP_FAILED || mincore(start, bytes, resident))
        err(EXIT_FAILURE, "mincore of the tier's file");
    for (size_t page = 0; page < pages; page++)
        count += resident[page] & 1;
    munmap(start, bytes);
    free(resident);
    return count;
}

void disk_damage(void)
{
    static _Alignas(BLOCK_BYTES) unsigned char blocks[256 * BLOCK_BYTES];
    int fd = disk_file();
    ssize_t bytes;

    for (off_t at = 0; (bytes = pread(fd, blocks, sizeof(blocks), at)) > 0; at += bytes) {
        for (ssize_t i = 0; i < bytes; i++)
            blocks[i] ^= 0xff;
        if (pwrite(fd, blocks, (size_t)bytes, at) != bytes)
            err(EXIT_FAILURE, "damaging the tier's file");
    }
}
