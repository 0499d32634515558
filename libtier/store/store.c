/*
 * An object is the checksum of the original page, then the codec's output. Its length and its
 * dictionary are in the handle, so damage to the pool cannot mislead the bookkeeping.
 *
 * Locks are taken in this order: an encoder, then a decoder or the pool's. Reading an object takes
 * only a decoder, since objects move only at their owner's request.
 */
#include "store/store.h"

#include <errno.h>
#include <string.h>

#include "os/mem.h"
#include "os/sys.h"
#include "store/contexts.h"
#include "store/dictionary.h"
#include "store/pool.h"

#define CHECKSUM_BYTES sizeof(uint32_t)
#define LENGTH_BITS 16

/* An encoder with a dictionary loaded takes some hundreds of KiB. */
#define MAX_ENCODERS 4

/* A recent mean follows about this many samples, and is kept multiplied by it. */
#define MEAN_SAMPLES 256

/* A time this far above the mean is a preempted thread's, not the codec's. */
#define OUTLIER_FACTOR 4

struct object {
    uint64_t offset;
    size_t bytes;
    unsigned dictionary;
};

struct encoder {
    void *codec_state;
    char *page; /* where an object from another store is decoded */
    char *object;
};

struct store {
    struct store_spec spec;
    struct contexts encoders, decoders;

    struct lock lock; /* over the next two */
    struct pool *pool;
    uint64_t objects_by_dictionary[DICTIONARY_IDS];

    _Atomic uint64_t objects, object_bytes, encodes;
    _Atomic uint64_t mean_cost_bytes, mean_encode_ns, mean_decode_ns;
};

static uint64_t pack(struct object object)
{
    return ((uint64_t)object.dictionary << LENGTH_BITS | object.bytes) << ARENA_OFFSET_BITS |
           object.offset;
}

static struct object unpack(uint64_t handle)
{
    return (struct object){
        .offset = handle & ((UINT64_C(1) << ARENA_OFFSET_BITS) - 1),
        .bytes = handle >> ARENA_OFFSET_BITS & ((1U << LENGTH_BITS) - 1),
        .dictionary = (unsigned)(handle >> (ARENA_OFFSET_BITS + LENGTH_BITS)),
    };
}

static char *address_of(const struct store *store, struct object object)
{
    return arena_address(&store->pool->arena, object.offset);
}

/* Racing threads may lose a sample, which does no harm. */
static void add_sample(_Atomic uint64_t *mean, uint64_t sample)
{
    uint64_t sum = atomic_load_explicit(mean, memory_order_relaxed);

    atomic_store_explicit(mean, sum - sum / MEAN_SAMPLES + sample, memory_order_relaxed);
}

static void add_time_since(_Atomic uint64_t *mean, uint64_t start_ns)
{
    add_sample(mean, min_u64(sys_now_ns() - start_ns, *mean * OUTLIER_FACTOR / MEAN_SAMPLES + 1));
}

static size_t encoder_bytes(void)
{
    return sizeof(struct encoder) + 2 * sys_page_bytes();
}

static void *create_encoder(const void *argument)
{
    const struct store_spec *spec = argument;
    struct encoder *encoder = mem_alloc(encoder_bytes());

    if (!encoder)
        return NULL;
    encoder->page = (char *)(encoder + 1);
    encoder->object = encoder->page + sys_page_bytes();
    encoder->codec_state = spec->codec->encoder_create(spec->level);
    if (encoder->codec_state)
        return encoder;
    mem_free(encoder, encoder_bytes());
    return NULL;
}

static void *create_decoder(const void *argument)
{
    const struct codec *codec = argument;

    return codec->decoder_create();
}

struct store *store_create(const struct store_spec *spec)
{
    const struct codec_info *info = &spec->codec->info;
    size_t typical_bytes = (size_t)((double)sys_page_bytes() / info->typical_ratio);
    struct store *store = mem_alloc(sizeof(*store));

    if (!store)
        return NULL;
    store->pool = pool_create(spec->pool, spec->nodes, spec->limit_bytes);
    if (!store->pool) {
        mem_free(store, sizeof(*store));
        return NULL;
    }
    store->spec = *spec;
    store->encoders = (struct contexts){
        .create = create_encoder, .argument = &store->spec, .limit = MAX_ENCODERS};
    store->decoders =
        (struct contexts){.create = create_decoder, .argument = spec->codec, .limit = MAX_CONTEXTS};
    store->mean_cost_bytes = spec->pool->cost_bytes(typical_bytes) * MEAN_SAMPLES;
    store->mean_encode_ns = (uint64_t)info->typical_encode_ns * MEAN_SAMPLES;
    store->mean_decode_ns = (uint64_t)info->typical_decode_ns * MEAN_SAMPLES;
    return store;
}

void store_destroy(struct store *store)
{
    for (unsigned i = 0; i < MAX_CONTEXTS; i++) {
        struct encoder *encoder = store->encoders.slots[i].state;
        void *decoder = store->decoders.slots[i].state;

        if (encoder)
            store->spec.codec->encoder_destroy(encoder->codec_state);
        mem_free(encoder, encoder_bytes());
        if (decoder)
            store->spec.codec->decoder_destroy(decoder);
    }
    for (unsigned id = 0; id < DICTIONARY_IDS; id++)
        dictionary_release(id, store->objects_by_dictionary[id]);
    pool_destroy(store->pool);
    mem_free(store, sizeof(*store));
}

bool store_page_is_filled(const void *page, uint64_t *word)
{
    memcpy(word, page, sizeof(*word));
    return !memcmp(page, (const char *)page + sizeof(*word), sys_page_bytes() - sizeof(*word));
}

/* Adds a finished object, which takes a reference of its own to the dictionary. */
static int insert(struct store *store, const void *content, size_t bytes, unsigned dictionary,
                  uint64_t *handle)
{
    struct object object = {.bytes = bytes, .dictionary = dictionary};
    int64_t offset;

    if (bytes > pool_max_object_bytes(store->spec.pool))
        return -E2BIG;
    if (store->spec.codec->decoder_create && !contexts_reserve(&store->decoders))
        return -ENOMEM;
    lock_acquire(&store->lock);
    offset = pool_alloc(store->pool, bytes);
    if (offset >= 0)
        store->objects_by_dictionary[dictionary]++;
    lock_release(&store->lock);
    if (offset < 0)
        return (int)offset;

    object.offset = (uint64_t)offset;
    memcpy(address_of(store, object), content, bytes);
    dictionary_hold(dictionary);
    store->objects++;
    store->object_bytes += store->spec.pool->slot_bytes(bytes);
    add_sample(&store->mean_cost_bytes, store->spec.pool->cost_bytes(bytes));
    *handle = pack(object);
    return 0;
}

static int encode(struct store *store, struct encoder *encoder, const void *page, uint64_t *handle)
{
    const struct codec *codec = store->spec.codec;
    unsigned dictionary = codec->takes_dictionary ? dictionary_hold_current() : NO_DICTIONARY;
    uint64_t start_ns = sys_now_ns();
    uint32_t sum = codec_checksum(page);
    long result;

    memcpy(encoder->object, &sum, CHECKSUM_BYTES);
    result = codec->encode(encoder->codec_state, dictionary_get(dictionary), page,
                           encoder->object + CHECKSUM_BYTES, sys_page_bytes() - CHECKSUM_BYTES);
    add_time_since(&store->mean_encode_ns, start_ns);
    store->encodes++;
    if (result >= 0)
        result =
            insert(store, encoder->object, CHECKSUM_BYTES + (size_t)result, dictionary, handle);
    dictionary_release(dictionary, 1);
    return (int)result;
}

int store_put(struct store *store, const void *page, uint64_t *handle)
{
    struct context *context = context_borrow(&store->encoders);
    int result;

    if (!context)
        return -ENOMEM;
    result = encode(store, context->state, page, handle);
    context_return(context);
    return result;
}

int store_get(struct store *store, uint64_t handle, void *page)
{
    const struct codec *codec = store->spec.codec;
    struct object object = unpack(handle);
    struct context *context = codec->decoder_create ? context_borrow(&store->decoders) : NULL;
    uint64_t start_ns = sys_now_ns();
    bool decoded = codec->decode(context ? context->state : NULL, dictionary_get(object.dictionary),
                                 address_of(store, object) + CHECKSUM_BYTES,
                                 object.bytes - CHECKSUM_BYTES, page);

    if (context)
        context_return(context);
    if (!decoded || !store_matches(store, handle, page))
        return -EBADMSG;
    add_time_since(&store->mean_decode_ns, start_ns);
    return 0;
}

bool store_matches(struct store *store, uint64_t handle, const void *page)
{
    uint32_t sum = codec_checksum(page);

    return !memcmp(address_of(store, unpack(handle)), &sum, CHECKSUM_BYTES);
}

void store_drop(struct store *store, uint64_t handle)
{
    struct object object = unpack(handle);

    store->objects--;
    store->object_bytes -= store_object_bytes(store, handle);
    lock_acquire(&store->lock);
    pool_free(store->pool, object.offset, object.bytes);
    store->objects_by_dictionary[object.dictionary]--;
    lock_release(&store->lock);
    dictionary_release(object.dictionary, 1);
}

size_t store_object_bytes(struct store *store, uint64_t handle)
{
    return store->spec.pool->slot_bytes(unpack(handle).bytes);
}

int store_copy(struct store *from, uint64_t handle, struct store *to, uint64_t *copy)
{
    struct object object = unpack(handle);
    struct context *context;
    struct encoder *encoder;
    int result;

    if (from->spec.codec == to->spec.codec && from->spec.level == to->spec.level)
        return insert(to, address_of(from, object), object.bytes, object.dictionary, copy);
    context = context_borrow(&to->encoders);
    if (!context)
        return -ENOMEM;
    encoder = context->state;
    result = store_get(from, handle, encoder->page);
    if (result == 0)
        result = encode(to, encoder, encoder->page, copy);
    context_return(context);
    return result;
}

bool store_compact_begin(struct store *store)
{
    bool worthwhile;

    if (!store->spec.pool->compact_begin)
        return false;
    lock_acquire(&store->lock);
    worthwhile = store->spec.pool->compact_begin(store->pool);
    lock_release(&store->lock);
    return worthwhile;
}

void store_relocate(struct store *store, uint64_t *handle)
{
    struct object old = unpack(*handle), moved = old;
    int64_t offset = -1;

    if (!store->spec.pool->is_misplaced)
        return;
    lock_acquire(&store->lock);
    if (store->spec.pool->is_misplaced(store->pool, old.offset))
        offset = pool_alloc(store->pool, old.bytes);
    if (offset >= 0) {
        moved.offset = (uint64_t)offset;
        memcpy(address_of(store, moved), address_of(store, old), old.bytes);
        pool_free(store->pool, old.offset, old.bytes);
        *handle = pack(moved);
    }
    lock_release(&store->lock);
}

void store_compact_end(struct store *store)
{
    if (!store->spec.pool->compact_end)
        return;
    lock_acquire(&store->lock);
    store->spec.pool->compact_end(store->pool);
    arena_trim(&store->pool->arena);
    lock_release(&store->lock);
}

bool store_is_outdated(struct store *store, uint64_t handle)
{
    return store->spec.codec->takes_dictionary && unpack(handle).dictionary != dictionary_current();
}

void store_read_stats(struct store *store, struct store_stats *stats)
{
    *stats = (struct store_stats){
        .objects = store->objects,
        .object_bytes = store->object_bytes,
        .pool_bytes = store->pool->arena.resident_bytes,
        .encodes = store->encodes,
        .ratio = (double)(sys_page_bytes() * MEAN_SAMPLES) / (double)store->mean_cost_bytes,
        .memory_share = (double)store->mean_cost_bytes / (double)(sys_page_bytes() * MEAN_SAMPLES),
        .encode_ns = (uint32_t)(store->mean_encode_ns / MEAN_SAMPLES),
        .decode_ns = (uint32_t)(store->mean_decode_ns / MEAN_SAMPLES),
        .room_pages = UINT64_MAX,
    };
    if (store->spec.limit_bytes)
        stats->room_pages = excess_u64(store->spec.limit_bytes, stats->pool_bytes) * MEAN_SAMPLES /
                            store->mean_cost_bytes;
}

void store_trim(struct store *store)
{
    lock_acquire(&store->lock);
    arena_trim(&store->pool->arena);
    lock_release(&store->lock);
}
