/*
 * A file without a name that is read and written past the page cache. The kernel frees it at its
 * last close. Any thread may use it, whichever table of descriptors it has.
 */
#pragma once

#include "os/fd.h"

/* Buffers, and the offsets and lengths of writes, are multiples of this. Every device takes it. */
#define DIRECT_BLOCK_BYTES 4096

struct direct_file {
    bool is_open;
    enum fd_slot slot;
    uint32_t sector_bytes; /* the offset and length of a read are multiples of this */
    uint32_t read_ns;      /* as first measured */
    uint64_t directory_device, directory_inode;
};

/* NULL if the directory can hold such a file, or else why not. Leaves nothing open. */
const char *direct_file_check(const char *directory);

/* Returns NULL, or the cause of the failure. Between forks, the caller holds the map lock. */
const char *direct_file_open(struct direct_file *file, const char *directory);

/* Opens another file beside `like`, if `directory` still leads there, and tests nothing again. */
int direct_file_open_like(struct direct_file *file, const struct direct_file *like,
                          const char *directory);
void direct_file_close(struct direct_file *file);

/* These return 0 or a negative errno. A transfer that ends early has failed. */
int direct_file_read(const struct direct_file *file, void *buffer, size_t bytes, uint64_t offset);
int direct_file_write(const struct direct_file *file, const void *buffer, size_t bytes,
                      uint64_t offset);

/* Gives a range's blocks back to the file system. */
int direct_file_punch(const struct direct_file *file, size_t bytes, uint64_t offset);
