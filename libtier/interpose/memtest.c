/*
 * The memory test in the crash report of Redis and its forks.
 *
 * It reads /proc/self/maps into a table of 128 entries, and then overwrites and restores every
 * anonymous writable mapping. It has stopped its own threads, but ours must go on serving its
 * faults. So it is given a list of the managed memory alone, without the cuts that we made in it.
 */
#include <stdio.h>
#include <string.h>

#include "background/loop.h"
#include "interpose/shape.h"
#include "interpose/start_image.h"
#include "os/thread.h"
#include "space/chunk.h"

/* The test does not check the bounds of its table. */
#define MAX_LINES 127
#define LINE_BYTES 64

static char listing[MAX_LINES * LINE_BYTES];

/* The first run of adjacent read-write mappings at or after `from`. Empty if there is none. */
static struct mapping next_extent(uintptr_t from)
{
    struct mapping extent = {0};

    for_each_mapping (mapping, from, ADDRESS_END) {
        if (mapping.flags & (MAPPING_PROTECTED | MAPPING_SPECIAL))
            continue;
        if (extent.end && mapping.start != extent.end)
            break;
        extent.start = extent.end ? extent.start : mapping.start;
        extent.end = mapping.end;
    }
    return extent;
}

static long write_listing(const struct call *call)
{
    struct mapping extent = {0};
    long length = 0;

    (void)call;
    map_lock();
    for (int line = 0; line < MAX_LINES && (extent = next_extent(extent.end)).end; line++)
        length += snprintf(listing + length, LINE_BYTES, "%08lx-%08lx rw-p 00000000 00:00 0\n",
                           extent.start, extent.end);
    map_unlock();
    return length;
}

/* The servers export their functions, so that a stack trace can name them. */
static void *find_test(void)
{
    static void *_Atomic test;
    static atomic_bool looked;

    if (!looked) {
        test = next_overriding("memtest_preserving_test");
        looked = true;
    }
    return test;
}

/* Returns the list if this call of fopen, which returns to `caller`, is the test's. */
static FILE *open_listing(const char *path, const void *caller)
{
    struct image server;

    if (thread_inside || !background_is_started() || !find_test() || !path ||
        strcmp(path, "/proc/self/maps") != 0)
        return NULL;
    /* A module may read the file for reasons of its own. */
    server = image_around((uintptr_t)find_test());
    if (!image_holds(&server, caller))
        return NULL;
    return fmemopen(listing, (size_t)guard_call(write_listing, (struct call){0}), "r");
}

#define WRAP_FOPEN(function)                                                                       \
    WRAPPER(long, function, const char *path, const char *mode)                                    \
    {                                                                                              \
        static const struct shape shape = SHAPE(PATH(0));                                          \
        static struct next next = {.name = #function};                                             \
        FILE *stream = open_listing(path, __builtin_return_address(0));                            \
                                                                                                   \
        return stream ? (long)stream                                                               \
                      : shape_call_next((long)path, (long)mode, 0, 0, 0, 0, &shape, &next);        \
    }

WRAP_FOPEN(fopen)
WRAP_FOPEN(fopen64)
