/*
 * An object's payload is the codec's output, which a patch may follow, or, where it is a whole page
 * long, the page itself. Its length and its dictionary are in the handle, so damage to the medium
 * cannot mislead the bookkeeping.
 *
 * Locks are taken in this order: an encoder, then a decoder or the medium's.
 */
#include "store/store.h"

#include <errno.h>
#include <string.h>

#include "os/mem.h"
#include "os/sys.h"
#include "store/contexts.h"
#include "store/dictionary.h"
#include "store/direct_file.h"
#include "store/medium.h"
#include "store/medium_file.h"
#include "store/patch.h"

#define LENGTH_BITS 15

/* Where pages may stay unencoded, they do unless the codec saves at least an eighth. */
#define MAX_ENCODED_EIGHTHS 7

/* An encoder with a dictionary loaded takes some hundreds of KiB. */
#define MAX_ENCODERS 4

/* A recent mean follows about this many samples, and is kept multiplied by it. */
#define MEAN_SAMPLES 256

/* A time this far above the mean is a preempted thread's, not the codec's. */
#define OUTLIER_FACTOR 4

struct object {
    uint64_t place;
    size_t bytes;
    unsigned dictionary;
    bool patched;
};

struct encoder {
    void *codec_state;
    char *page; /* where an object from another store is decoded */
    char *object;
};

struct store {
    struct store_spec spec;
    struct contexts encoders, decoders;
    struct medium *medium;

    _Atomic uint64_t objects_by_dictionary[DICTIONARY_IDS];
    _Atomic uint64_t objects, object_bytes, encodes;
    _Atomic uint64_t mean_cost_bytes, mean_encode_ns, mean_decode_ns;
};

static uint64_t pack(struct object object)
{
    uint64_t form = object.dictionary << 1 | object.patched;

    return (form << LENGTH_BITS | object.bytes) << MEDIUM_PLACE_BITS | object.place;
}

static struct object unpack(uint64_t handle)
{
    return (struct object){
        .place = handle & ((UINT64_C(1) << MEDIUM_PLACE_BITS) - 1),
        .bytes = handle >> MEDIUM_PLACE_BITS & ((1U << LENGTH_BITS) - 1),
        .dictionary = (unsigned)(handle >> (MEDIUM_PLACE_BITS + LENGTH_BITS + 1)),
        .patched = handle >> (MEDIUM_PLACE_BITS + LENGTH_BITS) & 1,
    };
}

static const struct medium_type *type_of(const struct store *store)
{
    return store->medium->type;
}

static bool takes_any_page(const struct store *store)
{
    return store->medium->max_bytes == sys_page_bytes();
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

const char *store_check(const struct store_spec *spec)
{
    return *spec->directory ? direct_file_check(spec->directory) : NULL;
}

static size_t typical_cost_bytes(const struct store *store)
{
    return type_of(store)->cost_bytes(
        store->medium, (size_t)((double)sys_page_bytes() / store->spec.codec->info.typical_ratio));
}

struct store *store_create(const struct store_spec *spec)
{
    const struct codec_info *info = &spec->codec->info;
    struct store *store = mem_alloc(sizeof(*store));

    if (!store)
        return NULL;
    store->spec = *spec;
    store->medium = (*spec->directory ? &medium_file : &medium_memory)->open(&store->spec);
    if (!store->medium) {
        mem_free(store, sizeof(*store));
        return NULL;
    }
    store->encoders = (struct contexts){
        .create = create_encoder, .argument = &store->spec, .limit = MAX_ENCODERS};
    store->decoders =
        (struct contexts){.create = create_decoder, .argument = spec->codec, .limit = MAX_CONTEXTS};
    store->mean_cost_bytes = typical_cost_bytes(store) * MEAN_SAMPLES;
    store->mean_encode_ns = (uint64_t)info->typical_encode_ns * MEAN_SAMPLES;
    store->mean_decode_ns =
        ((uint64_t)info->typical_decode_ns + store->medium->read_ns) * MEAN_SAMPLES;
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
    type_of(store)->close(store->medium);
    mem_free(store, sizeof(*store));
}

bool store_page_is_filled(const void *page, uint64_t *word)
{
    memcpy(word, page, sizeof(*word));
    return !memcmp(page, (const char *)page + sizeof(*word), sys_page_bytes() - sizeof(*word));
}

/* Adds a finished object, which takes a reference of its own to the dictionary. */
static int insert(struct store *store, const struct medium_object *content, unsigned dictionary,
                  bool patched, uint64_t *handle)
{
    int64_t place;

    if (content->bytes > store->medium->max_bytes)
        return -E2BIG;
    if (store->spec.codec->decoder_create && !contexts_reserve(&store->decoders))
        return -ENOMEM;
    place = type_of(store)->add(store->medium, content);
    if (place < 0)
        return (int)place;
    *handle = pack((struct object){(uint64_t)place, content->bytes, dictionary, patched});
    dictionary_retain(dictionary);
    store->objects_by_dictionary[dictionary]++;
    store->objects++;
    store->object_bytes += store_object_bytes(store, *handle);
    add_sample(&store->mean_cost_bytes, type_of(store)->cost_bytes(store->medium, content->bytes));
    return 0;
}

static int encode(struct store *store, struct encoder *encoder, const void *page, uint64_t *handle)
{
    const struct codec *codec = store->spec.codec;
    const size_t page_bytes = sys_page_bytes();
    unsigned dictionary = codec->takes_dictionary ? dictionary_retain_current() : NO_DICTIONARY;
    uint64_t start_ns = sys_now_ns();
    struct medium_object content = {.checksum = codec_checksum(page), .payload = encoder->object};
    long result = codec->encode(encoder->codec_state, dictionary_get(dictionary), page,
                                encoder->object, page_bytes - 1);

    add_time_since(&store->mean_encode_ns, start_ns);
    store->encodes++;
    if (takes_any_page(store) &&
        (result == -E2BIG || result > (long)(page_bytes / 8 * MAX_ENCODED_EIGHTHS))) {
        content.payload = page;
        content.bytes = page_bytes;
        result = insert(store, &content, NO_DICTIONARY, false, handle);
    } else if (result >= 0) {
        content.bytes = (size_t)result;
        result = insert(store, &content, dictionary, false, handle);
    }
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

void store_flush(struct store *store)
{
    if (type_of(store)->flush)
        type_of(store)->flush(store->medium);
}

bool store_is_on_device(const struct store *store)
{
    return type_of(store)->hold;
}

/* The stack that a read of `count` objects needs, with a page for each end and one to align it. */
static size_t stack_bytes(const struct store *store, unsigned count)
{
    return store_is_on_device(store) ? (count + 3) * sys_page_bytes() : 0;
}

static struct medium_scratch scratch_in(char *stack, size_t bytes)
{
    return (struct medium_scratch){(char *)align_up((uintptr_t)stack, sys_page_bytes()),
                                   excess_u64(bytes, sys_page_bytes())};
}

static struct medium_object content_of(uint64_t handle)
{
    return (struct medium_object){.place = unpack(handle).place, .bytes = unpack(handle).bytes};
}

static bool decode(struct store *store, const struct medium_object *content, struct object object,
                   void *page)
{
    const struct codec *codec = store->spec.codec;
    size_t bytes = content->bytes;
    struct patch patch = {0};
    bool decoded = true;

    if (object.patched && !patch_find(content->payload, &bytes, &patch))
        return false;
    if (content->bytes == sys_page_bytes()) {
        memcpy(page, content->payload, content->bytes);
    } else {
        struct context *context = codec->decoder_create ? context_borrow(&store->decoders) : NULL;

        decoded = codec->decode(context ? context->state : NULL, dictionary_get(object.dictionary),
                                content->payload, bytes, page);
        if (context)
            context_return(context);
    }
    patch_apply(patch, page);
    return decoded && codec_checksum(page) == content->checksum;
}

int store_get_many(struct store *store, const uint64_t *handles, unsigned count, void *pages)
{
    const size_t bytes = stack_bytes(store, count);
    struct medium_scratch scratch = scratch_in(__builtin_alloca(bytes + 1), bytes);
    struct medium_object contents[STORE_BATCH_PAGES];

    for (unsigned i = 0; i < count; i++)
        contents[i] = content_of(handles[i]);
    for (unsigned done = 0; done < count;) {
        uint64_t start_ns = sys_now_ns();
        int reached = type_of(store)->read(store->medium, contents + done, count - done, scratch);

        if (reached < 0)
            return reached;
        for (int i = 0; i < reached; i++, done++)
            if (!decode(store, &contents[done], unpack(handles[done]),
                        (char *)pages + done * sys_page_bytes()))
                return -EBADMSG;
        /* The mean is that of a lone page, which shares its read with no other. */
        if (reached == 1)
            add_time_since(&store->mean_decode_ns, start_ns);
    }
    return 0;
}

int store_get(struct store *store, uint64_t handle, void *page)
{
    return store_get_many(store, &handle, 1, page);
}

int store_patch(struct store *store, uint64_t handle, void *was, const void *page,
                uint64_t *patched)
{
    struct medium_object content = content_of(handle);
    char payload[BASE_PAGE_BYTES + PATCH_MOST_BYTES];
    struct patch old = {0};
    long patch_bytes;

    if (store_is_on_device(store))
        return -E2BIG;
    type_of(store)->read(store->medium, &content, 1, (struct medium_scratch){0});
    if (unpack(handle).patched && !patch_find(content.payload, &content.bytes, &old))
        return -EBADMSG;
    patch_apply(old, was);
    patch_bytes = patch_make(was, page, payload + content.bytes);
    if (patch_bytes < 0)
        return (int)patch_bytes;
    memcpy(payload, content.payload, content.bytes);
    content.payload = payload;
    content.bytes += (size_t)patch_bytes;
    content.checksum = codec_checksum(page);
    return insert(store, &content, unpack(handle).dictionary, patch_bytes, patched);
}

bool store_matches(struct store *store, uint64_t handle, const void *page)
{
    return codec_checksum(page) == type_of(store)->checksum(store->medium, unpack(handle).place);
}

void store_retain(struct store *store, uint64_t handle)
{
    type_of(store)->hold(store->medium, unpack(handle).place);
    dictionary_retain(unpack(handle).dictionary);
}

void store_release(struct store *store, uint64_t handle)
{
    struct object object = unpack(handle);

    type_of(store)->remove(store->medium, object.place, object.bytes);
    dictionary_release(object.dictionary, 1);
}

void store_drop(struct store *store, uint64_t handle)
{
    store->objects--;
    store->object_bytes -= store_object_bytes(store, handle);
    store->objects_by_dictionary[unpack(handle).dictionary]--;
    store_release(store, handle);
}

size_t store_object_bytes(struct store *store, uint64_t handle)
{
    return type_of(store)->slot_bytes(store->medium, unpack(handle).bytes);
}

static int copy_encoded(struct store *from, uint64_t handle, struct store *to, uint64_t *copy)
{
    const size_t bytes = stack_bytes(from, 1);
    struct medium_scratch scratch = scratch_in(__builtin_alloca(bytes + 1), bytes);
    struct medium_object content = content_of(handle);
    int result;

    if (content.bytes > to->medium->max_bytes)
        return -E2BIG;
    result = type_of(from)->read(from->medium, &content, 1, scratch);
    return result < 0
               ? result
               : insert(to, &content, unpack(handle).dictionary, unpack(handle).patched, copy);
}

int store_copy(struct store *from, uint64_t handle, struct store *to, uint64_t *copy)
{
    struct context *context;
    struct encoder *encoder;
    int result;

    if (from->spec.codec == to->spec.codec && from->spec.level == to->spec.level)
        return copy_encoded(from, handle, to, copy);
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
    return type_of(store)->compact_begin && type_of(store)->compact_begin(store->medium);
}

void store_relocate(struct store *store, uint64_t *handle)
{
    struct object object = unpack(*handle);

    if (!type_of(store)->relocate)
        return;
    object.place = type_of(store)->relocate(store->medium, object.place, object.bytes);
    *handle = pack(object);
}

void store_compact_end(struct store *store)
{
    if (type_of(store)->compact_end)
        type_of(store)->compact_end(store->medium);
}

/* On a device a better dictionary would save no memory, and rewriting wears the drive. */
bool store_is_outdated(struct store *store, uint64_t handle)
{
    return store->spec.codec->takes_dictionary && !store_is_on_device(store) &&
           unpack(handle).dictionary != dictionary_current();
}

void store_read_stats(struct store *store, struct store_stats *stats)
{
    double mean_bytes = (double)store->mean_cost_bytes / MEAN_SAMPLES;

    *stats = (struct store_stats){
        .objects = store->objects,
        .object_bytes = store->object_bytes,
        .encodes = store->encodes,
        .ratio = (double)sys_page_bytes() / mean_bytes,
        .takes_any_page = takes_any_page(store),
        .encode_ns = (uint32_t)(store->mean_encode_ns / MEAN_SAMPLES),
        .decode_ns = (uint32_t)(store->mean_decode_ns / MEAN_SAMPLES),
    };
    type_of(store)->read_stats(store->medium, mean_bytes, stats);
}

void store_doubt_stats(const struct store *store, struct store_stats *stats, double doubt)
{
    const struct codec_info *info = &store->spec.codec->info;

    stats->memory_share += doubt * ((double)typical_cost_bytes(store) / (double)sys_page_bytes() -
                                    stats->memory_share);
    stats->encode_ns = (uint32_t)((1 - doubt) * stats->encode_ns + doubt * info->typical_encode_ns);
    stats->decode_ns = (uint32_t)((1 - doubt) * stats->decode_ns + doubt * info->typical_decode_ns);
}

void store_trim(struct store *store)
{
    type_of(store)->trim(store->medium);
}

void stores_before_fork(void)
{
    medium_file_before_fork();
}

void stores_after_fork(bool child)
{
    medium_file_after_fork(child);
}
