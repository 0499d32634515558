#include "store/codec.h"

#include "os/mem.h"

/* Holds the block's size, and keeps mem_alloc()'s alignment. */
#define PREFIX_BYTES 16

FILE *codec_stderr;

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

void *codec_malloc(size_t bytes)
{
    return codec_alloc(bytes);
}

void *codec_calloc(size_t count, size_t bytes)
{
    return __builtin_mul_overflow(count, bytes, &bytes) ? NULL : codec_alloc(bytes);
}

void codec_release(void *block)
{
    codec_free(block);
}
