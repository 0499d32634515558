#include "interpose/memtest.h"

#include <string.h>

#include "background/loop.h"
#include "interpose/next.h"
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

FILE *memtest_open_maps(const char *path, const void *caller)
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
