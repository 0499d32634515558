/*
 * A compressed tier: one codec over one medium, which is a pool in memory or a file.
 *
 * Every function is thread-safe. The caller keeps calls on one handle apart, has signals blocked,
 * and makes no call across a fork, store_train() excepted. None uses malloc.
 * store_get() and store_drop() cannot run out of memory.
 */
#pragma once

#include "os/base.h"

struct codec;
struct pool_type;
struct store;
struct store_dictionary;

#define STORE_DIRECTORY_BYTES 208

/* The most that store_get_many() takes. */
#define STORE_BATCH_PAGES 16

struct store_spec {
    const struct codec *codec;
    int level;
    const struct pool_type *pool;          /* NULL for a file */
    uint64_t nodes;                        /* where the pool's pages lie; 0 for anywhere */
    uint64_t limit_bytes;                  /* on the pool or the file; 0 for none */
    char directory[STORE_DIRECTORY_BYTES]; /* of the file; empty for a pool */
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

/* NULL if such a store can be made here and now, or else why not. */
const char *store_check(const struct store_spec *spec);

/*
 * Cheap: contexts and pool memory come with the first store_put(). NULL without memory. A store
 * whose file cannot be opened warns, and is always full. One thread at a time creates and destroys.
 */
struct store *store_create(const struct store_spec *spec);
void store_destroy(struct store *store);

/* Whether the page repeats one 64-bit word. Such a page needs no store. */
bool store_page_is_filled(const void *page, uint64_t *word);

/*
 * `page` must not change meanwhile. -E2BIG: it would save too little here. -ENOSPC: at the limit,
 * or the disk takes no more. -ENOMEM.
 */
int store_put(struct store *store, const void *page, uint64_t *handle);

/*
 * Adds an object for `page` without encoding it, from the object `handle`, which stays. `was` holds
 * what that one decodes to, and is overwritten. -E2BIG: the two differ too much, or the store is on
 * a device. Also fails as store_put() and store_get() do.
 */
int store_patch(struct store *store, uint64_t handle, void *was, const void *page,
                uint64_t *patched);

/*
 * Writes out what has gathered. Call it after some puts, with no lock that a fault needs: a put
 * that finds too much gathered has to wait for the disk itself.
 */
void store_flush(struct store *store);

/* -EBADMSG if the object does not decode or fails its checksum, or the error of a read. */
int store_get(struct store *store, uint64_t handle, void *page);

/* The same into neighbouring pages. Objects that lie together in a file take one read. */
int store_get_many(struct store *store, const uint64_t *handles, unsigned count, void *pages);

/* Whether a get may wait for a device. */
bool store_is_on_device(const struct store *store);

/*
 * For such a store. Between these two the holder may get the object, whatever its owner does with
 * it meanwhile, and no other object gets the same handle.
 */
void store_retain(struct store *store, uint64_t handle);
void store_release(struct store *store, uint64_t handle);

/* Whether `page` has the checksum that was stored with the object. Does not decode. */
bool store_matches(struct store *store, uint64_t handle, const void *page);

void store_drop(struct store *store, uint64_t handle);

/* The space that the object takes. The same for as long as it lives. */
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

/* Whether the object was encoded without the current dictionary, and should be encoded again. */
bool store_is_outdated(struct store *store, uint64_t handle);

struct store_stats {
    uint64_t objects;
    uint64_t object_bytes;         /* the sum of store_object_bytes() */
    uint64_t pool_bytes;           /* memory that holds objects */
    uint64_t encodes;              /* calls of the codec, ever */
    double ratio;                  /* recent page bytes over the space that they need */
    double memory_share;           /* of a page, that a page in this store goes on holding */
    bool takes_any_page;           /* also those that do not compress */
    uint32_t encode_ns, decode_ns; /* recent means for one page, with any time on a device */
    uint64_t room_pages;           /* more that a policy may send now; UINT64_MAX for any number */
    bool is_full;                  /* a file that is at its size, or cannot be written */
    uint64_t file_bytes;           /* disk space in use */
    uint64_t written_bytes;        /* to the disk, ever */
};

/* Takes no lock. */
void store_read_stats(struct store *store, struct store_stats *stats);

/* Moves a pool's share and times that far, from 0 to 1, towards what is typical of its codec. */
void store_doubt_stats(const struct store *store, struct store_stats *stats, double doubt);

/* Gives back empty pool pages that were kept to save system calls, or dead space in a file. */
void store_trim(struct store *store);

/* For all stores at once. The child's call comes before it uses any store or starts a thread. */
void stores_before_fork(void);
void stores_after_fork(bool child);
