/*
 * The least that a miss in a file can add: one direct read of a page. No libtier.
 *
 *     bare-read DIRECTORY MIB [touch PAGES | latency]...
 */
#include <err.h>
#include <fcntl.h>
#include <unistd.h>

#include "common.h"

static uint64_t *buffer;
static size_t page_count;
static uint64_t seed = 1;
static int file;

/* Each page starts with its number. The rest is random, in case the drive compresses. */
static void write_file(size_t mib)
{
    const size_t page_words = page_bytes() / sizeof(*buffer);
    uint64_t page = 0;

    for (size_t written = 0; written < mib; written++) {
        for (size_t word = 0; word < MIB / sizeof(*buffer); word++)
            buffer[word] = word % page_words ? random_next(&seed) : page++;
        if (write(file, buffer, MIB) != (ssize_t)MIB)
            err(1, "cannot write the file");
    }
    page_count = page;
}

static void touch(char **arguments)
{
    uint64_t wanted = parse_count(arguments[0]), start_ns = now_ns();

    for (uint64_t i = 0; i < wanted; i++) {
        uint64_t page = random_next(&seed) % page_count, before_ns = now_ns();

        if (pread(file, buffer, page_bytes(), (off_t)(page * page_bytes())) !=
            (ssize_t)page_bytes())
            err(1, "cannot read the file");
        latency_add(now_ns() - before_ns);
        if (*buffer != page)
            errx(1, "a page came back wrong");
    }
    report_work(wanted, start_ns);
}

int main(int argc, char **argv)
{
    static const struct command commands[] = {
        {"touch", 1, touch}, {"latency", 0, latency_report}, {0}};

    if (argc < 3 || !parse_count(argv[2]))
        errx(2, "usage: bare-read DIRECTORY MIB [COMMAND]...");
    file = open(argv[1], O_TMPFILE | O_RDWR | O_DIRECT, 0);
    if (file < 0)
        err(1, "cannot create a file in %s", argv[1]);
    buffer = map_anonymous(MIB);
    write_file(parse_count(argv[2]));
    run_commands(commands, argv + 3);
    return 0;
}
