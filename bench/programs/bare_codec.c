/*
 * One of libtier's codecs alone, at its default level and with a dictionary if it takes one: no
 * pool, checksum or page table. The commands mirror those of pages.c, on the same text.
 *
 *     bare-codec RECORDS MIB CODEC [move FIRST_MIB END_MIB | touch PAGES | latency]...
 */
#include "store/codec.h"

#include <err.h>
#include <stdlib.h>
#include <string.h>

#include "common.h"

#define TRAINING_PAGES 1000

static struct records records;
static const struct codec *codec;
static struct codec_dictionary *dictionary;
static void *encoder, *decoder;
static char *objects, *page;
static size_t *object_starts, page_count, encoded_pages;
static uint64_t seed = 1;

static const char *text_of(size_t index)
{
    return records_piece(&records, index, page_bytes());
}

/* A few pages of the text are checksums only, and grow a little. */
static size_t room_bytes(void)
{
    return page_bytes() + page_bytes() / 8;
}

static void train(void)
{
    char *samples = checked(calloc(TRAINING_PAGES, page_bytes()));

    for (size_t i = 0; i < TRAINING_PAGES; i++)
        memcpy(samples + i * page_bytes(), text_of(scatter(i, page_count)), page_bytes());
    dictionary = checked(calloc(1, sizeof(*dictionary)));
    if (!codec_zstd_train(dictionary, samples, TRAINING_PAGES))
        errx(1, "cannot train a dictionary");
    dictionary->serial = 1;
    free(samples);
}

static void move(char **arguments)
{
    size_t first = parse_count(arguments[0]) * MIB / page_bytes();
    size_t end = parse_count(arguments[1]) * MIB / page_bytes();
    uint64_t start_ns = now_ns();

    if (first != encoded_pages || end > page_count)
        errx(2, "ranges follow each other, up to the size given");
    for (; encoded_pages < end; encoded_pages++) {
        size_t at = object_starts[encoded_pages];
        long bytes =
            codec->encode(encoder, dictionary, text_of(encoded_pages), objects + at, room_bytes());

        if (bytes < 0)
            errx(1, "page %zu does not compress", encoded_pages);
        object_starts[encoded_pages + 1] = at + (size_t)bytes;
    }
    report_work(end - first, start_ns);
}

static void touch(char **arguments)
{
    uint64_t wanted = parse_count(arguments[0]), start_ns = now_ns();

    if (!encoded_pages)
        errx(2, "no page is encoded yet");
    for (uint64_t i = 0; i < wanted; i++) {
        size_t index = random_next(&seed) % encoded_pages, at = object_starts[index];
        size_t bytes = object_starts[index + 1] - at;
        uint64_t before_ns = now_ns();
        bool decoded = codec->decode(decoder, dictionary, objects + at, bytes, page);

        latency_add(now_ns() - before_ns);
        if (!decoded || memcmp(page, text_of(index), page_bytes()))
            errx(1, "page %zu came back wrong", index);
    }
    report_work(wanted, start_ns);
}

int main(int argc, char **argv)
{
    static const struct command commands[] = {
        {"move", 2, move}, {"touch", 1, touch}, {"latency", 0, latency_report}, {0}};

    if (argc < 4)
        errx(2, "usage: bare-codec RECORDS MIB CODEC [COMMAND]...");
    for (unsigned i = 0; codec_at(i); i++)
        if (!strcmp(codec_at(i)->info.name, argv[3]))
            codec = codec_at(i);
    if (!codec)
        errx(2, "unknown codec \"%s\"", argv[3]);
    records_open(&records, argv[1]);
    page_count = parse_count(argv[2]) * MIB / page_bytes();

    /* Touched now, so that the kernel's work of supplying frames is not taken for the codec's. */
    objects = memset(map_anonymous(page_count * room_bytes()), 1, page_count * room_bytes());
    object_starts = checked(calloc(page_count + 1, sizeof(*object_starts)));
    page = map_anonymous(page_bytes());
    encoder = checked(codec->encoder_create(codec->info.default_level));
    if (codec->decoder_create)
        decoder = checked(codec->decoder_create());
    if (codec->takes_dictionary)
        train();
    run_commands(commands, argv + 4);
    return 0;
}
