/*
 * What a codec provides. Its file is linked with a private copy of its library (see meson.build),
 * and only names that begin with `codec_` are visible outside.
 */
#pragma once

#include "store/store.h"

/* What codecs see of a dictionary. It never changes. */
struct codec_dictionary {
    uint64_t serial; /* from 1, and never used again, unlike the address */
    void *content;
    size_t content_bytes;
    void *zstd_tables; /* for decoding, built beforehand since a fault cannot afford to */
};

/* One thread at a time uses an encoder or a decoder. `dictionary` may be NULL. */
struct codec {
    struct codec_info info;
    bool takes_dictionary;

    void *(*encoder_create)(int level);
    void (*encoder_destroy)(void *encoder);

    /* Returns the length, -E2BIG if that would exceed `capacity_bytes`, or -ENOMEM. */
    long (*encode)(void *encoder, const struct codec_dictionary *dictionary, const void *page,
                   void *out, size_t capacity_bytes);

    /* Both NULL if decoding needs no state. */
    void *(*decoder_create)(void);
    void (*decoder_destroy)(void *decoder);

    /* Whether the input gave exactly one page. Allocates nothing, and is safe on any input. */
    bool (*decode)(void *decoder, const struct codec_dictionary *dictionary, const void *in,
                   size_t in_bytes, void *page);
};

extern const struct codec codec_lz4, codec_zstd, codec_deflate;

/* Fills in all but the serial, or returns false. */
bool codec_zstd_train(struct codec_dictionary *dictionary, const void *pages, size_t count);
void codec_zstd_untrain(struct codec_dictionary *dictionary);

/* mem_alloc() for libraries that do not give the size again on release. */
void *codec_alloc(size_t bytes);
void codec_free(void *block);

/*
 * What the libraries know as malloc, calloc and free. The program's own may come before ours, and
 * would hand out managed memory.
 */
void *codec_malloc(size_t bytes);
void *codec_calloc(size_t count, size_t bytes);
void codec_release(void *block);

/*
 * For library code that cannot survive a failed allocation. Maps `bytes` now, or returns false.
 * The calling thread's codec_malloc() takes from them until codec_unreserve() frees them all.
 */
bool codec_reserve(size_t bytes);
void codec_unreserve(void);

/* The CRC-32 of a page. libdeflate computes it with carry-less multiplication. */
uint32_t codec_checksum(const void *page);
