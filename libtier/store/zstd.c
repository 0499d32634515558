/* Zstandard frames, less the magic number, size and dictionary id, which the store knows. */
#define ZSTD_STATIC_LINKING_ONLY
#define ZDICT_STATIC_LINKING_ONLY
#include <errno.h>
#include <zdict.h>
#include <zstd.h>
#include <zstd_errors.h>

#include "os/sys.h"
#include "store/codec.h"

#define DEFAULT_LEVEL 3

/* With its page, a larger dictionary would take zstd to tables of twice the size. */
#define DICTIONARY_MAX_BYTES (110 * KIB)

/* With fewer samples than this, a dictionary only learns them by heart. */
#define SAMPLE_BYTES_PER_DICTIONARY_BYTE 16

/*
 * Twice what the trainer allocates: 1.5 MiB of counters for f = 18, and about 0.5 MiB for an
 * encoder. What it leaves untouched costs only address space.
 */
#define TRAINER_BYTES (4 * MIB)

/* After a pause this long, the program's own work has pushed the dictionary out of the cache. */
#define CACHE_LIFE_NS (200 * NS_PER_US)

struct encoder {
    int level;
    ZSTD_CCtx *context;
    uint64_t loaded_serial;
    const ZSTD_CDict *loaded;
    void *loaded_room; /* the memory that `loaded` lies in */
};

static void *allocate(void *unused, size_t bytes)
{
    (void)unused;
    return codec_alloc(bytes);
}

static void release(void *unused, void *block)
{
    (void)unused;
    codec_free(block);
}

static const ZSTD_customMem private_memory = {allocate, release, NULL};

static void encoder_destroy(void *state)
{
    struct encoder *encoder = state;

    ZSTD_freeCCtx(encoder->context);
    codec_free(encoder->loaded_room);
    codec_free(encoder);
}

static void *encoder_create(int level)
{
    struct encoder *encoder = codec_alloc(sizeof(*encoder));

    if (!encoder)
        return NULL;
    encoder->level = level;
    encoder->context = ZSTD_createCCtx_advanced(private_memory);
    if (!encoder->context) {
        encoder_destroy(encoder);
        return NULL;
    }
    ZSTD_CCtx_setParameter(encoder->context, ZSTD_c_compressionLevel, level);
    ZSTD_CCtx_setParameter(encoder->context, ZSTD_c_format, ZSTD_f_zstd1_magicless);
    ZSTD_CCtx_setParameter(encoder->context, ZSTD_c_contentSizeFlag, 0);
    ZSTD_CCtx_setParameter(encoder->context, ZSTD_c_dictIDFlag, 0);
    return encoder;
}

/* The tables are built in memory of ours: before 1.5.6, ZSTD_createCDict() crashes without any. */
static bool load(struct encoder *encoder, const struct codec_dictionary *dictionary)
{
    ZSTD_compressionParameters parameters =
        ZSTD_getCParams(encoder->level, sys_page_bytes(), dictionary->content_bytes);
    size_t bytes =
        ZSTD_estimateCDictSize_advanced(dictionary->content_bytes, parameters, ZSTD_dlm_byRef);

    codec_free(encoder->loaded_room);
    encoder->loaded_room = codec_alloc(bytes);
    encoder->loaded = NULL;
    if (encoder->loaded_room)
        encoder->loaded = ZSTD_initStaticCDict(encoder->loaded_room, bytes, dictionary->content,
                                               dictionary->content_bytes, ZSTD_dlm_byRef,
                                               ZSTD_dct_fullDict, parameters);
    encoder->loaded_serial = encoder->loaded ? dictionary->serial : 0;
    return encoder->loaded != NULL;
}

static long encode(void *state, const struct codec_dictionary *dictionary, const void *page,
                   void *out, size_t capacity_bytes)
{
    struct encoder *encoder = state;
    size_t length;

    if (dictionary && dictionary->serial != encoder->loaded_serial && !load(encoder, dictionary))
        return -ENOMEM;
    /* After a failure the context is in mid-frame, where it would refuse another dictionary. */
    ZSTD_CCtx_reset(encoder->context, ZSTD_reset_session_only);
    ZSTD_CCtx_refCDict(encoder->context, dictionary ? encoder->loaded : NULL);
    length = ZSTD_compress2(encoder->context, out, capacity_bytes, page, sys_page_bytes());
    if (!ZSTD_isError(length))
        return (long)length;
    return ZSTD_getErrorCode(length) == ZSTD_error_dstSize_tooSmall ? -E2BIG : -ENOMEM;
}

struct decoder {
    ZSTD_DCtx *context;
    uint64_t used_ns;
    _Alignas(max_align_t) char room[];
};

/* A static context cannot allocate, whatever its input claims to be. */
static void *decoder_create(void)
{
    size_t bytes = ZSTD_estimateDCtxSize();
    struct decoder *decoder = codec_alloc(sizeof(*decoder) + bytes);

    if (!decoder)
        return NULL;
    decoder->context = ZSTD_initStaticDCtx(decoder->room, bytes);
    ZSTD_DCtx_setParameter(decoder->context, ZSTD_d_format, ZSTD_f_zstd1_magicless);
    return decoder;
}

static bool decode(void *state, const struct codec_dictionary *dictionary, const void *in,
                   size_t in_bytes, void *page)
{
    const ZSTD_DDict *tables = dictionary ? dictionary->zstd_tables : NULL;
    struct decoder *decoder = state;
    size_t page_bytes = sys_page_bytes();
    uint64_t now_ns = sys_now_ns();

    /* zstd prefetches tables and matches from a dictionary that it did not use last. */
    if (now_ns - decoder->used_ns > CACHE_LIFE_NS)
        ZSTD_decompressBegin(decoder->context);
    decoder->used_ns = now_ns;
    return ZSTD_decompress_usingDDict(decoder->context, page, page_bytes, in, in_bytes, tables) ==
           page_bytes;
}

/* Returns the dictionary's length, or 0. */
static size_t train(void *content, size_t capacity_bytes, const void *pages, size_t count)
{
    /* Fixed, because searching for the best segment length takes many times as long. */
    ZDICT_fastCover_params_t parameters = {
        .k = 400, .d = 6, .f = 18, .accel = 1, .zParams.compressionLevel = DEFAULT_LEVEL};
    size_t *sizes;
    size_t length;

    /* The trainer does not check all of its allocations. It copies the array of sizes once. */
    if (!codec_reserve(TRAINER_BYTES + 2 * count * sizeof(*sizes)))
        return 0;
    sizes = codec_malloc(count * sizeof(*sizes));
    for (size_t i = 0; i < count; i++)
        sizes[i] = sys_page_bytes();
    length = ZDICT_trainFromBuffer_fastCover(content, capacity_bytes, pages, sizes, (unsigned)count,
                                             parameters);
    codec_unreserve();
    return ZDICT_isError(length) ? 0 : length;
}

bool codec_zstd_train(struct codec_dictionary *dictionary, const void *pages, size_t count)
{
    size_t capacity_bytes =
        min_u64(DICTIONARY_MAX_BYTES, count * sys_page_bytes() / SAMPLE_BYTES_PER_DICTIONARY_BYTE);

    *dictionary = (struct codec_dictionary){.content = codec_alloc(capacity_bytes)};
    if (dictionary->content)
        dictionary->content_bytes = train(dictionary->content, capacity_bytes, pages, count);
    if (dictionary->content_bytes)
        dictionary->zstd_tables =
            ZSTD_createDDict_advanced(dictionary->content, dictionary->content_bytes,
                                      ZSTD_dlm_byRef, ZSTD_dct_fullDict, private_memory);
    if (dictionary->zstd_tables)
        return true;
    codec_free(dictionary->content);
    return false;
}

void codec_zstd_untrain(struct codec_dictionary *dictionary)
{
    ZSTD_freeDDict(dictionary->zstd_tables);
    codec_free(dictionary->content);
}

const struct codec codec_zstd = {
    .info = {.name = "zstd",
             .min_level = 1,
             .max_level = 22,
             .default_level = DEFAULT_LEVEL,
             .typical_ratio = 3.8,
             .typical_encode_ns = 17000,
             .typical_decode_ns = 6000},
    .takes_dictionary = true,
    .encoder_create = encoder_create,
    .encoder_destroy = encoder_destroy,
    .encode = encode,
    .decoder_create = decoder_create,
    .decoder_destroy = codec_free,
    .decode = decode,
};
