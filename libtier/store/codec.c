#include "store/codec.h"

#include <stdio.h>

#include "os/mem.h"

/* Holds the block's size, and keeps mem_alloc()'s alignment. */
#define PREFIX_BYTES 16

/*
 * What the libraries know as stderr (see meson.build). Their archives are built for executables,
 * and cannot reach a variable of libc's from a shared library. Only zstd's trainer refers to it.
 */
FILE *codec_stderr;

static __thread struct reserve {
    char *start;
    size_t bytes, used_bytes;
} reserve;

static const struct codec *const codecs[] = {&codec_lz4, &codec_zstd, &codec_deflate};

const struct codec *codec_at(unsigned index)
{
    return index < ARRAY_SIZE(codecs) ? codecs[index] : NULL;
}

const struct codec_info *codec_info(const struct codec *codec)
{
    return &codec->info;
}

void *codec_alloc(size_t bytes)
{
    size_t *prefix = mem_alloc(PREFIX_BYTES + bytes);

    if (!prefix)
        return NULL;
    *prefix = PREFIX_BYTES + bytes;
    return (char *)prefix + PREFIX_BYTES;
}

void codec_free(void *block)
{
    if (block) {
        size_t *prefix = (size_t *)((char *)block - PREFIX_BYTES);

        mem_free(prefix, *prefix);
    }
}

bool codec_reserve(size_t bytes)
{
    codec_stderr = stderr;
    reserve = (struct reserve){.start = mem_map(bytes)};
    if (reserve.start)
        reserve.bytes = bytes;
    return reserve.start != NULL;
}

void codec_unreserve(void)
{
    mem_unmap(reserve.start, reserve.bytes);
    reserve = (struct reserve){0};
}

/* No part of the reserve is used twice, so its blocks are zeroed as those of codec_alloc() are. */
void *codec_malloc(size_t bytes)
{
    size_t offset = align_up(reserve.used_bytes, PREFIX_BYTES);

    if (bytes >= excess_u64(reserve.bytes, offset))
        return codec_alloc(bytes);
    reserve.used_bytes = offset + bytes;
    return reserve.start + offset;
}

void *codec_calloc(size_t count, size_t bytes)
{
    return __builtin_mul_overflow(count, bytes, &bytes) ? NULL : codec_malloc(bytes);
}

void codec_release(void *block)
{
    if ((uintptr_t)block - (uintptr_t)reserve.start >= reserve.bytes)
        codec_free(block);
}
