/* Raw DEFLATE streams, through libdeflate. It takes no dictionary. */
#include <errno.h>
#include <libdeflate.h>

#include "os/lock.h"
#include "os/sys.h"
#include "store/codec.h"

uint32_t codec_checksum(const void *page)
{
    return libdeflate_crc32(0, page, sys_page_bytes());
}

/* The allocator is global to the library, but this copy of the library is ours alone. */
static void use_private_memory(void)
{
    static struct lock lock;
    static bool done;

    lock_acquire(&lock);
    if (!done)
        libdeflate_set_memory_allocator(codec_alloc, codec_free);
    done = true;
    lock_release(&lock);
}

static void *encoder_create(int level)
{
    use_private_memory();
    return libdeflate_alloc_compressor(level);
}

static void encoder_destroy(void *encoder)
{
    libdeflate_free_compressor(encoder);
}

static long encode(void *encoder, const struct codec_dictionary *dictionary, const void *page,
                   void *out, size_t capacity_bytes)
{
    size_t length =
        libdeflate_deflate_compress(encoder, page, sys_page_bytes(), out, capacity_bytes);

    (void)dictionary;
    return length ? (long)length : -E2BIG;
}

static void *decoder_create(void)
{
    use_private_memory();
    return libdeflate_alloc_decompressor();
}

static void decoder_destroy(void *decoder)
{
    libdeflate_free_decompressor(decoder);
}

static bool decode(void *decoder, const struct codec_dictionary *dictionary, const void *in,
                   size_t in_bytes, void *page)
{
    (void)dictionary;
    return libdeflate_deflate_decompress(decoder, in, in_bytes, page, sys_page_bytes(), NULL) ==
           LIBDEFLATE_SUCCESS;
}

const struct codec codec_deflate = {
    .info = {.name = "deflate",
             .min_level = 1,
             .max_level = 12,
             .default_level = 6,
             .typical_ratio = 3.3,
             .typical_encode_ns = 44000,
             .typical_decode_ns = 8700},
    .encoder_create = encoder_create,
    .encoder_destroy = encoder_destroy,
    .encode = encode,
    .decoder_create = decoder_create,
    .decoder_destroy = decoder_destroy,
    .decode = decode,
};
