#include "store/dictionary.h"

#include <errno.h>

#include "os/lock.h"
#include "os/mem.h"
#include "os/sys.h"

/* One sample in this many is kept out of training, to judge the result by. */
#define HELD_OUT_EVERY 8
#define MIN_SAMPLES 32

/* A new dictionary costs memory for as long as the old one lives, so it must be clearly better. */
#define MIN_GAIN_PERCENT 3

struct store_dictionary {
    struct codec_dictionary codec;
    unsigned id;
    _Atomic uint64_t references; /* one for each object, and one for being current */
};

static struct store_dictionary *_Atomic dictionaries[DICTIONARY_IDS];
static atomic_uint current_id;
static uint64_t last_serial;

/* Keeps a dictionary current between reading its id and taking a reference. */
static struct lock current_lock;

unsigned dictionary_current(void)
{
    return current_id;
}

unsigned dictionary_retain_current(void)
{
    unsigned id;

    lock_acquire(&current_lock);
    id = current_id;
    dictionary_retain(id);
    lock_release(&current_lock);
    return id;
}

void dictionary_retain(unsigned id)
{
    if (id != NO_DICTIONARY)
        dictionaries[id]->references++;
}

static void destroy(struct store_dictionary *dictionary)
{
    codec_zstd_untrain(&dictionary->codec);
    mem_free(dictionary, sizeof(*dictionary));
}

void dictionary_release(unsigned id, uint64_t references)
{
    if (id == NO_DICTIONARY || !references)
        return;
    if (atomic_fetch_sub(&dictionaries[id]->references, references) == references)
        destroy(atomic_exchange(&dictionaries[id], NULL));
}

const struct codec_dictionary *dictionary_get(unsigned id)
{
    return id == NO_DICTIONARY ? NULL : &dictionaries[id]->codec;
}

static unsigned unused_id(void)
{
    for (unsigned id = NO_DICTIONARY + 1; id < DICTIONARY_IDS; id++)
        if (!dictionaries[id])
            return id;
    return NO_DICTIONARY;
}

/* Gathers samples from all over at the front. In place, since memory may be short just now. */
static void hold_out(char *pages, size_t held_out)
{
    size_t page_bytes = sys_page_bytes();

    for (size_t i = 0; i < held_out; i++) {
        char *front = pages + i * page_bytes;
        char *chosen = pages + i * HELD_OUT_EVERY * page_bytes;

        for (size_t at = 0; at < page_bytes; at++) {
            char byte = front[at];

            front[at] = chosen[at];
            chosen[at] = byte;
        }
    }
}

/* What the held-out samples come to, or 0 without the memory to tell. */
static uint64_t held_out_bytes(const struct codec_dictionary *dictionary, const char *pages,
                               size_t count)
{
    size_t page_bytes = sys_page_bytes();
    void *encoder = codec_zstd.encoder_create(codec_zstd.info.default_level);
    void *out = mem_alloc(page_bytes);
    uint64_t total_bytes = 0;

    for (size_t i = 0; encoder && out && i < count; i++) {
        long bytes =
            codec_zstd.encode(encoder, dictionary, pages + i * page_bytes, out, page_bytes);

        if (bytes == -ENOMEM) {
            total_bytes = 0;
            break;
        }
        total_bytes += bytes < 0 ? page_bytes : (size_t)bytes;
    }
    mem_free(out, page_bytes);
    if (encoder)
        codec_zstd.encoder_destroy(encoder);
    return total_bytes;
}

/* Only this thread adopts, so the current dictionary and the unused id stay as they are. */
struct store_dictionary *store_train(void *pages, size_t count)
{
    unsigned id = unused_id();
    size_t held_out = count / HELD_OUT_EVERY;
    const char *rest = (char *)pages + held_out * sys_page_bytes();
    struct store_dictionary *dictionary;
    uint64_t old_bytes, new_bytes;

    if (id == NO_DICTIONARY || count < MIN_SAMPLES)
        return NULL;
    hold_out(pages, held_out);
    dictionary = mem_alloc(sizeof(*dictionary));
    if (!dictionary || !codec_zstd_train(&dictionary->codec, rest, count - held_out)) {
        mem_free(dictionary, sizeof(*dictionary));
        return NULL;
    }
    dictionary->id = id;
    dictionary->codec.serial = ++last_serial;
    old_bytes = held_out_bytes(dictionary_get(current_id), pages, held_out);
    new_bytes = held_out_bytes(&dictionary->codec, pages, held_out);
    if (new_bytes && new_bytes * 100 <= old_bytes * (100 - MIN_GAIN_PERCENT))
        return dictionary;
    destroy(dictionary);
    return NULL;
}

void store_adopt(struct store_dictionary *dictionary)
{
    unsigned old_id;

    dictionary->references = 1;
    dictionaries[dictionary->id] = dictionary;
    lock_acquire(&current_lock);
    old_id = atomic_exchange(&current_id, dictionary->id);
    lock_release(&current_lock);
    dictionary_release(old_id, 1);
}
