#include "store/patch.h"

#include <errno.h>
#include <string.h>

#define PAGE_WORDS (BASE_PAGE_BYTES / sizeof(uint64_t))

/* Most of a page is unchanged, so it is compared a cache line at a time. */
#define LINE_WORDS 8

bool patch_find(const char *payload, size_t *bytes, struct patch *patch)
{
    unsigned count = (uint8_t)payload[*bytes - 1];
    size_t patch_bytes = count * PATCH_WORD_BYTES + 1;

    if (count > PATCH_MOST_WORDS || patch_bytes >= *bytes)
        return false;
    *bytes -= patch_bytes;
    *patch = (struct patch){payload + *bytes, count};
    return true;
}

/* A damaged index changes some other word of the page, which the checksum then shows. */
void patch_apply(struct patch patch, void *page)
{
    for (const char *at = patch.words; patch.count--; at += PATCH_WORD_BYTES) {
        uint16_t index;
        uint64_t bits;

        memcpy(&index, at, sizeof(index));
        memcpy(&bits, at + sizeof(index), sizeof(bits));
        ((uint64_t *)page)[index % PAGE_WORDS] ^= bits;
    }
}

long patch_make(const void *base, const void *page, char out[PATCH_MOST_BYTES])
{
    const uint64_t *old = base, *new = page;
    size_t count = 0;

    for (size_t line = 0; line < PAGE_WORDS; line += LINE_WORDS) {
        uint64_t any = 0;

        for (size_t word = line; word < line + LINE_WORDS; word++)
            any |= old[word] ^ new[word];
        for (size_t word = line; any && word < line + LINE_WORDS; word++) {
            uint16_t index = (uint16_t)word;
            uint64_t bits = old[word] ^ new[word];

            if (!bits)
                continue;
            if (count == PATCH_MOST_WORDS)
                return -E2BIG;
            memcpy(out + count * PATCH_WORD_BYTES, &index, sizeof(index));
            memcpy(out + count++ * PATCH_WORD_BYTES + sizeof(index), &bits, sizeof(bits));
        }
    }
    out[count * PATCH_WORD_BYTES] = (char)count;
    return count ? (long)(count * PATCH_WORD_BYTES + 1) : 0;
}
