/* A directory for a file tier, and the kernel's view of the files in it. */
#pragma once

#include <stddef.h>

/*
 * Makes an empty directory under $TEST_DIRECTORY, which is removed at exit. Exits as skipped, and
 * says why, if that file system cannot hold a file tier.
 */
const char *disk_directory(void);

/* How many files this thread has open there, and the descriptor of the highest, or -1. */
unsigned disk_file_count(void);
int disk_file(void);

/* Of that file: the blocks that it has, and its pages in the page cache. */
size_t disk_allocated_bytes(void);
size_t disk_cached_pages(void);

/* Turns every bit of that file over. */
void disk_damage(void);
