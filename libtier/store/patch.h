/*
 * A patch lists the words in which a page differs from what its object decodes to. It follows the
 * codec's output in the payload, and its last byte counts its words. Pure.
 */
#pragma once

#include "os/base.h"

/* A larger change would give up a tenth of the saving, and is encoded again. */
#define PATCH_MOST_WORDS 32

/* For each word its index, and the bits that differ. */
#define PATCH_WORD_BYTES (sizeof(uint16_t) + sizeof(uint64_t))
#define PATCH_MOST_BYTES (PATCH_MOST_WORDS * PATCH_WORD_BYTES + 1)

struct patch {
    const char *words;
    unsigned count;
};

/* Finds the patch at the end of a payload, and leaves it out of `bytes`. False if it is damaged. */
bool patch_find(const char *payload, size_t *bytes, struct patch *patch);

/* Applying it twice undoes it. */
void patch_apply(struct patch patch, void *page);

/*
 * Writes the patch that turns `base` into `page`, and returns its length, which is 0 if they are
 * equal. -E2BIG if they differ in too many words.
 */
long patch_make(const void *base, const void *page, char out[PATCH_MOST_BYTES]);
