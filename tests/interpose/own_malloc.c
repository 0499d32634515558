/* The executable has an allocator of its own, so that libc's blocks lie in managed memory too. */
#include <dirent.h>
#include <dlfcn.h>
#include <glob.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>

#include <jemalloc/jemalloc.h>
#include <tier.h>

#include "harness.h"

#define LARGEST_BYTES (128UL << 10)

/* Leaves blocks of every size cold in the allocator's free lists, where libc will get them. */
static void chill_free_blocks(void)
{
    for (size_t bytes = 16; bytes < LARGEST_BYTES; bytes += bytes / 8) {
        char *block = malloc(bytes);

        assert_non_null(block);
        memset(block, 'x', sallocx(block, 0)); /* which also makes the linker take jemalloc */
        try_to_evict(block, bytes);
        free(block);
    }
}

static void directories(void)
{
    DIR *directory;
    glob_t found;

    chill_free_blocks();
    assert_int_equal(glob("/proc/self/stat*", GLOB_ERR, NULL, &found), 0);
    directory = opendir("/proc/self");
    assert_non_null(directory);
    memset((char *)directory + (8UL << 10), 'x', 16UL << 10);
    try_to_evict(directory, 32UL << 10);
    assert_int_equal(tier_where((char *)directory + (16UL << 10)), 0); /* the kernel's buffer */
    assert_non_null(readdir(directory));
    closedir(directory);
}

static long print(void *stream)
{
    return fputs("text", stream) < 0;
}

static void streams(void)
{
    struct sleeper writer;
    char line[8];
    FILE *stream;

    chill_free_blocks();
    stream = tmpfile();
    flockfile(stream);
    sleeper_start(&writer, print, stream, SYS_futex);
    try_to_evict(stream, page_bytes());
    sleeper_disturb(&writer, SYS_futex);
    funlockfile(stream);
    assert_int_equal(sleeper_finish(&writer), 0);
    try_to_evict(stream->_IO_buf_base, BUFSIZ);
    rewind(stream);
    assert_string_equal(fgets(line, sizeof(line), stream), "text");
    fclose(stream);
}

static void lookups(void)
{
    chill_free_blocks();
    assert_string_equal(getpwuid(0)->pw_name, "root");
    assert_non_null(dlopen(cold_string("libresolv.so.2"), RTLD_NOW));
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {SCENARIO(directories), SCENARIO(streams),
                                                SCENARIO(lookups)};

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
