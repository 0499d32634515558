/*
 * A compressed tier: one codec over one pool.
 *
 * Every function is thread-safe. The caller keeps calls on one handle apart, has signals blocked,
 * and makes no call across a fork, store_train() excepted. Only store_train() may use malloc.
 * store_get() and store_drop() cannot run out of memory.
 */
#pragma once

#include "os/base.h"

struct codec;
struct pool_type;
struct store;
struct store_dictionary;

struct store_spec {
    const struct codec *codec;
    int level;
    const struct pool_type *pool;
    uint64_t nodes;       /* where the pool's pages lie; 0 for anywhere */
    uint64_t limit_bytes; /* on the pool; 0 for none */
};

struct codec_info {
    const char *name;
    int min_level, max_level, default_level;
    double typical_ratio; /* starting values, until the store has measured its own */
    uint32_t typical_encode_ns, typical_decode_ns;
};

/* The tables of codecs and pools. NULL past the end. */
const struct codec *codec_at(unsigned index);
const struct codec_info *codec_info(const struct codec *codec);
const struct pool_type *pool_type_at(unsigned index);
const char *pool_type_name(const struct pool_type *type);

/* Cheap: contexts and pool memory come with the first store_put(). NULL without memory. */
struct store *store_create(const struct store_spec *spec);
void store_destroy(struct store *store);

/* Whether the page repeats one 64-bit word. Such a page needs no store. */
bool store_page_is_filled(const void *page, uint64_t *word);

/*
 * `page` must not change meanwhile. -E2BIG: it would save too little here. -ENOSPC: at the limit.
 * -ENOMEM.
 */
int store_put(struct store *store, const void *page, uint64_t *handle);

/* -EBADMSG if the object does not decode or fails its checksum. */
int store_get(struct store *store, uint64_t handle, void *page);

/* Whether `page` has the checksum that was stored with the object. Does not decode. */
bool store_matches(struct store *store, uint64_t handle, const void *page);

void store_drop(struct store *store, uint64_t handle);

/* The pool space that the object takes. The same for as long as it lives. */
size_t store_object_bytes(struct store *store, uint64_t handle);

/*
 * Copies an object into another store, without recompressing if both have one codec and level. The
 * original stays. Fails as store_put() and store_get() do.
 */
int store_copy(struct store *from, uint64_t handle, struct store *to, uint64_t *copy);

/*
 * Compaction is driven by the owner of the handles, so pools need no back-references. If
 * store_compact_begin() finds it worthwhile, pass every handle to store_relocate(), which may
 * change it, and then call store_compact_end(). Other calls may go on meanwhile. A begin without
 * an end, as a forked child may inherit, does no harm.
 */
bool store_compact_begin(struct store *store);
void store_relocate(struct store *store, uint64_t *handle);
void store_compact_end(struct store *store);

/*
 * Trains a dictionary on `count` pages that lie one after the other, and reorders them. Slow, and
 * holds no lock. Returns NULL unless it beats the current one on samples that were held out. One
 * thread at a time trains and adopts.
 */
struct store_dictionary *store_train(void *pages, size_t count);

/* New objects of every store use it. An earlier one lives as long as objects need it. */
void store_adopt(struct store_dictionary *dictionary);

/* Whether the object was encoded without the current dictionary, though its codec takes one. */
bool store_is_outdated(struct store *store, uint64_t handle);

struct store_stats {
    uint64_t objects;
    uint64_t object_bytes;         /* the sum of store_object_bytes() */
    uint64_t pool_bytes;           /* frames that the pool holds */
    uint64_t encodes;              /* calls of the codec, ever */
    double ratio;                  /* recent page bytes over the pool bytes that they need */
    double memory_share;           /* of a page, that a page in this store goes on holding */
    bool takes_any_page;           /* also those that do not compress */
    uint32_t encode_ns, decode_ns; /* recent means for one page, with any time on a device */
    uint64_t room_pages;           /* more that a policy may send now; UINT64_MAX for any number */
    uint64_t file_bytes;           /* disk space in use */
};

/* Takes no lock. */
void store_read_stats(struct store *store, struct store_stats *stats);

/* Gives back any empty pool pages that were kept to save system calls. */
void store_trim(struct store *store);
