/* A set of page indices within one chunk. */
#pragma once

#include "os/base.h"

#define PAGESET_WORDS (CHUNK_PAGES / 64)

struct pageset {
    uint64_t words[PAGESET_WORDS];
};

static inline void pageset_add(struct pageset *set, unsigned page)
{
    set->words[page / 64] |= UINT64_C(1) << (page % 64);
}

static inline void pageset_remove(struct pageset *set, unsigned page)
{
    set->words[page / 64] &= ~(UINT64_C(1) << (page % 64));
}

static inline bool pageset_has(const struct pageset *set, unsigned page)
{
    return (set->words[page / 64] >> (page % 64)) & 1;
}

static inline unsigned pageset_count(const struct pageset *set)
{
    unsigned count = 0;

    for (unsigned word = 0; word < PAGESET_WORDS; word++)
        count += (unsigned)__builtin_popcountll(set->words[word]);
    return count;
}

/* The first member at or after `page`, or CHUNK_PAGES. */
static inline unsigned pageset_next(const struct pageset *set, unsigned page)
{
    while (page < CHUNK_PAGES) {
        uint64_t rest = set->words[page / 64] >> (page % 64);

        if (rest)
            return page + (unsigned)__builtin_ctzll(rest);
        page = (page / 64 + 1) * 64;
    }
    return CHUNK_PAGES;
}

/* The pages from `first` up to, but without, `end`. */
static inline struct pageset pageset_range(unsigned first, unsigned end)
{
    struct pageset set = {{0}};

    while (first < end) {
        unsigned count = (unsigned)min_u64(end - first, 64 - first % 64);

        set.words[first / 64] = UINT64_MAX >> (64 - count) << (first % 64);
        first += count;
    }
    return set;
}

static inline struct pageset pageset_union(const struct pageset *a, const struct pageset *b)
{
    struct pageset set;

    for (unsigned word = 0; word < PAGESET_WORDS; word++)
        set.words[word] = a->words[word] | b->words[word];
    return set;
}

static inline struct pageset pageset_common(const struct pageset *a, const struct pageset *b)
{
    struct pageset set;

    for (unsigned word = 0; word < PAGESET_WORDS; word++)
        set.words[word] = a->words[word] & b->words[word];
    return set;
}

static inline struct pageset pageset_without(const struct pageset *a, const struct pageset *b)
{
    struct pageset set;

    for (unsigned word = 0; word < PAGESET_WORDS; word++)
        set.words[word] = a->words[word] & ~b->words[word];
    return set;
}

static inline bool pageset_is_empty(const struct pageset *set)
{
    return pageset_next(set, 0) == CHUNK_PAGES;
}

#define for_each_page(page, set)                                                                   \
    for (unsigned(page) = pageset_next(set, 0); (page) < CHUNK_PAGES;                              \
         (page) = pageset_next(set, (page) + 1))

/* Takes the first `count` members out of `rest`, however far apart they lie. */
static inline struct pageset pageset_take_first(struct pageset *rest, uint64_t count)
{
    struct pageset first = {{0}};

    for_each_page (page, rest) {
        if (!count--)
            break;
        pageset_add(&first, page);
    }
    *rest = pageset_without(rest, &first);
    return first;
}
