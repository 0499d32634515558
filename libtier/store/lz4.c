/* LZ4 blocks. Level 1 is the fast encoder, and higher levels are LZ4HC's. */
#define LZ4_STATIC_LINKING_ONLY
#define LZ4_HC_STATIC_LINKING_ONLY
#include <errno.h>
#include <lz4.h>
#include <lz4hc.h>

#include "os/sys.h"
#include "store/codec.h"

#define FAST_LEVEL 1

/* Loading a dictionary costs as much as ten pages, so it is loaded once and attached to each. */
struct encoder {
    int level;
    uint64_t loaded_serial;
    void *loaded;
    void *stream;
};

static void encoder_destroy(void *state)
{
    struct encoder *encoder = state;

    codec_free(encoder->loaded);
    codec_free(encoder->stream);
    codec_free(encoder);
}

static void *encoder_create(int level)
{
    size_t bytes = level == FAST_LEVEL ? sizeof(LZ4_stream_t) : sizeof(LZ4_streamHC_t);
    struct encoder *encoder = codec_alloc(sizeof(*encoder));

    if (!encoder)
        return NULL;
    encoder->level = level;
    encoder->loaded = codec_alloc(bytes);
    encoder->stream = codec_alloc(bytes);
    if (!encoder->loaded || !encoder->stream) {
        encoder_destroy(encoder);
        return NULL;
    }
    if (level == FAST_LEVEL)
        LZ4_initStream(encoder->stream, bytes);
    else
        LZ4_initStreamHC(encoder->stream, bytes);
    return encoder;
}

/* LZ4 takes the last 64 KiB, which is where training puts the most useful strings. */
static void load(struct encoder *encoder, const struct codec_dictionary *dictionary)
{
    if (encoder->level == FAST_LEVEL) {
        LZ4_initStream(encoder->loaded, sizeof(LZ4_stream_t));
        LZ4_loadDict(encoder->loaded, dictionary->content, (int)dictionary->content_bytes);
    } else {
        LZ4_initStreamHC(encoder->loaded, sizeof(LZ4_streamHC_t));
        LZ4_setCompressionLevel(encoder->loaded, encoder->level);
        LZ4_loadDictHC(encoder->loaded, dictionary->content, (int)dictionary->content_bytes);
    }
    encoder->loaded_serial = dictionary->serial;
}

static long encode(void *state, const struct codec_dictionary *dictionary, const void *page,
                   void *out, size_t capacity_bytes)
{
    struct encoder *encoder = state;
    void *attached = dictionary ? encoder->loaded : NULL;
    int page_bytes = (int)sys_page_bytes();
    int length;

    if (dictionary && dictionary->serial != encoder->loaded_serial)
        load(encoder, dictionary);
    if (encoder->level == FAST_LEVEL) {
        LZ4_resetStream_fast(encoder->stream);
        LZ4_attach_dictionary(encoder->stream, attached);
        length = LZ4_compress_fast_continue(encoder->stream, page, out, page_bytes,
                                            (int)capacity_bytes, 1);
    } else {
        LZ4_resetStreamHC_fast(encoder->stream, encoder->level);
        LZ4_attach_HC_dictionary(encoder->stream, attached);
        length =
            LZ4_compress_HC_continue(encoder->stream, page, out, page_bytes, (int)capacity_bytes);
    }
    return length > 0 ? length : -E2BIG;
}

static bool decode(void *decoder, const struct codec_dictionary *dictionary, const void *in,
                   size_t in_bytes, void *page)
{
    int page_bytes = (int)sys_page_bytes();

    (void)decoder;
    if (!dictionary)
        return LZ4_decompress_safe(in, page, (int)in_bytes, page_bytes) == page_bytes;
    return LZ4_decompress_safe_usingDict(in, page, (int)in_bytes, page_bytes, dictionary->content,
                                         (int)dictionary->content_bytes) == page_bytes;
}

const struct codec codec_lz4 = {
    .info = {.name = "lz4",
             .min_level = FAST_LEVEL,
             .max_level = LZ4HC_CLEVEL_MAX,
             .default_level = FAST_LEVEL,
             .typical_ratio = 2.5,
             .typical_encode_ns = 8000,
             .typical_decode_ns = 2300},
    .takes_dictionary = true,
    .encoder_create = encoder_create,
    .encoder_destroy = encoder_destroy,
    .encode = encode,
    .decode = decode,
};
