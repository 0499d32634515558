#include "os/smaps.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "os/sys.h"

/* A fault that changes a mapping waits for the read under way, so reads are short. */
#define BUFFER_BYTES (8 * KIB)

static void add_field(const char *line, const char *key, uint64_t *bytes)
{
    if (line[0] == key[0] && strncmp(line, key, strlen(key)) == 0)
        *bytes += KIB * strtoull(line + strlen(key), NULL, 10);
}

/* Returns whether the line ends the entry. Only an entry's first line starts in lower case. */
static bool parse_line(const char *line, struct smaps_entry *entry)
{
    char *rest;

    if (line[0] < 'A' || line[0] > 'Z') {
        *entry = (struct smaps_entry){.start = strtoull(line, &rest, 16)};
        if (*rest == '-')
            entry->end = strtoull(rest + 1, &rest, 16);
        entry->readable = rest[0] && rest[1] == 'r';
        entry->io_uring = strstr(rest, " anon_inode:[io_uring]");
        return false;
    }
    add_field(line, "Referenced:", &entry->referenced_bytes);
    add_field(line, "AnonHugePages:", &entry->huge_bytes);
    add_field(line, "Shared_Clean:", &entry->shared_bytes);
    add_field(line, "Shared_Dirty:", &entry->shared_bytes);
    return line[0] == 'V';
}

long smaps_read(int fd, void (*visit)(const struct smaps_entry *entry))
{
    char buffer[BUFFER_BYTES];
    struct smaps_entry entry = {0};
    size_t kept = 0;
    long count = 0;
    long got = sys(SYS_lseek, fd, 0, SEEK_SET);

    while (got >= 0 && (got = sys(SYS_read, fd, buffer + kept, sizeof(buffer) - kept)) > 0) {
        char *end = buffer + kept + got;
        char *line = buffer;

        for (char *newline; (newline = memchr(line, '\n', (size_t)(end - line)));
             line = newline + 1) {
            *newline = '\0';
            if (parse_line(line, &entry)) {
                visit(&entry);
                count++;
            }
        }
        /* A line that fills the buffer is a file's long name, and its rest can go. */
        kept = min_u64((size_t)(end - line), sizeof(buffer) / 2);
        memmove(buffer, line, kept);
    }
    return got < 0 ? got : count;
}
