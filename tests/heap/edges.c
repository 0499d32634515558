/*
 * Prints what the malloc family does at its edges. It knows nothing of libtier: same_output.sh
 * compares a run under preload with one without.
 */
#include <errno.h>
#include <malloc.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define UNTOUCHED_ERRNO EDOM

static const size_t sizes[] = {0, 1, 8, 9, 17, 4096, 4097, 70000, 9 << 20,
                               /* None of the rest can be had. */
                               (size_t)1 << 47, PTRDIFF_MAX, SIZE_MAX - 4096, SIZE_MAX};

static const size_t alignments[] = {
    0, 1, 2, 3, 8, 16, 24, 64, 4096, 8 << 20, (size_t)1 << 62, (size_t)1 << 63, SIZE_MAX};

/* The alignment that is due. Only glibc gives 16 to the smallest blocks. */
static size_t least_alignment = 1;

static void show(const char *call, size_t first, size_t second, void *block, size_t bytes,
                 size_t alignment)
{
    int error = errno;

    /* jemalloc's memalign and valloc give an empty block whatever alignment it happens to have. */
    if (alignment < least_alignment || (alignment & (alignment - 1)) ||
        (!bytes && least_alignment == 1))
        alignment = least_alignment;
    printf("%s(%zu, %zu): ", call, first, second);
    if (block)
        printf("aligned %d, fits %d", (uintptr_t)block % alignment == 0,
               malloc_usable_size(block) >= bytes);
    else
        printf("errno %d", error);
    if (block && bytes < (1 << 20))
        memset(block, 0xa5, malloc_usable_size(block));
    errno = UNTOUCHED_ERRNO;
    free(block);
    printf(", errno after free %d\n", errno);
    errno = UNTOUCHED_ERRNO;
}

static void *zeroed(char *block, size_t bytes)
{
    for (size_t at = 0; block && at < bytes; at++)
        if (block[at])
            abort();
    return block;
}

static void resize(size_t bytes)
{
    char *block = strdup("0123456");
    char *moved = realloc(block, bytes);

    if (moved && memcmp(moved, "0123456", bytes < 8 ? bytes : 8) != 0)
        abort();
    if (!moved && bytes) {
        if (strcmp(block, "0123456") != 0)
            abort();
        free(block);
    }
    show("realloc", 8, bytes, moved, bytes, 1);
}

static void by_size(size_t bytes)
{
    /* NOLINTBEGIN(clang-analyzer-optin.portability.UnixAPI): size zero is the point */
    show("malloc", bytes, 0, malloc(bytes), bytes, 1);
    show("calloc", bytes, 1, zeroed(calloc(bytes, 1), bytes), bytes, 1);
    show("calloc", 2, bytes, zeroed(calloc(2, bytes), 2 * bytes), 2 * bytes, 1);
    show("realloc", 0, bytes, realloc(NULL, bytes), bytes, 1);
    show("reallocarray", 4, bytes, reallocarray(NULL, 4, bytes), 4 * bytes, 1);
    /* NOLINTEND(clang-analyzer-optin.portability.UnixAPI) */
    show("valloc", bytes, 0, valloc(bytes), bytes, 4096);
    if (least_alignment > 1) /* jemalloc leaves pvalloc to glibc, and cannot free the result */
        show("pvalloc", bytes, 0, pvalloc(bytes), (bytes + 4095) & ~(size_t)4095, 4096);
    resize(bytes);
}

static void by_alignment(size_t alignment, size_t bytes)
{
    void *block = NULL;

    show("memalign", alignment, bytes, memalign(alignment, bytes), bytes, alignment);
    show("aligned_alloc", alignment, bytes, aligned_alloc(alignment, bytes), bytes, alignment);
    errno = posix_memalign(&block, alignment, bytes);
    show("posix_memalign", alignment, bytes, block, bytes, alignment);
}

static void text(void)
{
    static char input[] = "one\ntwo,three";
    FILE *stream = fmemopen(input, strlen(input), "r");
    char *part = strndup("abcdef", 3), *whole = strndup("ab", SIZE_MAX), *line = NULL, *made;
    wchar_t *wide = wcsdup(L"wide");
    size_t capacity = 99;
    int length = asprintf(&made, "%s%c%300d", part, 0, 7);

    printf("%s %s %ls %d %s\n", part, whole, wide, length, made + length - 1);
    printf("%zd ", getline(&line, &capacity, stream));
    printf("%zu %s", capacity, line);
    printf("%zd ", getdelim(&line, &capacity, ',', stream));
    printf("%s %zd\n", line, getline(NULL, &capacity, stream));
    fclose(stream);
    free(part), free(whole), free(wide), free(line), free(made);
}

int main(int argc, char **argv)
{
    if (argc > 1 && strcmp(argv[1], "glibc") == 0)
        least_alignment = 16;
    printf("%zu\n", malloc_usable_size(NULL));
    errno = UNTOUCHED_ERRNO;
    for (size_t size = 0; size < COUNT(sizes); size++) {
        by_size(sizes[size]);
        for (size_t alignment = 0; alignment < COUNT(alignments); alignment++)
            by_alignment(alignments[alignment], sizes[size]);
    }
    text();
    return 0;
}
