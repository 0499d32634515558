/* The calls that describe and trim the heap. Each adds ours to that of the next allocator. */
#include <malloc.h>
#include <stdio.h>

#include "heap/heap.h"
#include "interpose/wrap.h"

/* mallinfo is obsolete, and programs still call it. */
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

#define ADD_OURS(info, use, type)                                                                  \
    do {                                                                                           \
        (info).arena += (type)(use).arena_bytes;                                                   \
        (info).uordblks += (type)(use).used_bytes;                                                 \
        (info).fordblks += (type)((use).arena_bytes - (use).used_bytes);                           \
        (info).hblks += (type)(use).large_blocks;                                                  \
        (info).hblkhd += (type)(use).large_bytes;                                                  \
    } while (0)

WRAPPER(struct mallinfo2, mallinfo2, void)
{
    struct mallinfo2 info = NEXT(mallinfo2)();
    struct heap_use use = heap_measure();

    ADD_OURS(info, use, size_t);
    return info;
}

/* Its fields wrap around, as glibc's do. */
WRAPPER(struct mallinfo, mallinfo, void)
{
    struct mallinfo info = NEXT(mallinfo)();
    struct heap_use use = heap_measure();

    ADD_OURS(info, use, unsigned);
    return info;
}

WRAPPER(int, malloc_trim, size_t pad_bytes)
{
    return heap_trim() | NEXT(malloc_trim)(pad_bytes);
}

/* The two reports below are in glibc's formats, with all arenas shown as one. */
WRAPPER(void, malloc_stats, void)
{
    struct mallinfo2 info = wrap_mallinfo2();

    if (!heap_measure().arena_bytes) {
        NEXT(malloc_stats)();
        return;
    }
    fprintf(stderr,
            "Arena 0:\nsystem bytes     = %10zu\nin use bytes     = %10zu\n"
            "Total (incl. mmap):\nsystem bytes     = %10zu\nin use bytes     = %10zu\n"
            "max mmap regions = %10zu\nmax mmap bytes   = %10zu\n",
            info.arena, info.uordblks, info.arena + info.hblkhd, info.uordblks + info.hblkhd,
            info.hblks, info.hblkhd);
}

static void print_totals(FILE *stream, const struct mallinfo2 *info, bool with_large)
{
    fprintf(stream,
            "<total type=\"fast\" count=\"%zu\" size=\"%zu\"/>\n"
            "<total type=\"rest\" count=\"%zu\" size=\"%zu\"/>\n",
            info->smblks, info->fsmblks, info->ordblks, info->fordblks - info->fsmblks);
    if (with_large)
        fprintf(stream, "<total type=\"mmap\" count=\"%zu\" size=\"%zu\"/>\n", info->hblks,
                info->hblkhd);
    fprintf(stream,
            "<system type=\"current\" size=\"%zu\"/>\n<system type=\"max\" size=\"%zu\"/>\n"
            "<aspace type=\"total\" size=\"%zu\"/>\n<aspace type=\"mprotect\" size=\"%zu\"/>\n",
            info->arena, info->arena, info->arena, info->arena);
}

WRAPPER(int, malloc_info, int options, FILE *stream)
{
    struct mallinfo2 info = wrap_mallinfo2();

    if (options || !heap_measure().arena_bytes)
        return NEXT(malloc_info)(options, stream);
    fputs("<malloc version=\"1\">\n<heap nr=\"0\">\n<sizes>\n</sizes>\n", stream);
    print_totals(stream, &info, false);
    fputs("</heap>\n", stream);
    print_totals(stream, &info, true);
    fputs("</malloc>\n", stream);
    return 0;
}
