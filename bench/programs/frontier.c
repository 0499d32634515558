#include "frontier.h"

#include <stdlib.h>

#define MAX_CLASSES 128
#define BUCKET_BYTES 8

/* Redis keeps a key in its value's string, and in three small objects that a lookup reads. */
#define REDIS_STRING_HEADER_BYTES 6
static const size_t redis_small_bytes[] = {16, 16, 32};

/* Memcached keeps the header, the key and the value in one item. */
#define MEMCACHED_HEADER_BYTES 73

/* The pages of one size class, each with the share of all requests that touch it. */
struct size_class {
    size_t slot_bytes, used_bytes, capacity;
    double *pages;
};

struct heap {
    struct size_class classes[MAX_CLASSES];
    unsigned class_count;
};

/* jemalloc has four classes to each doubling. Memcached's grow by a quarter, from 96 bytes. */
static size_t slot_bytes(enum heap_layout layout, size_t bytes)
{
    size_t slot = 96, step = 16;

    if (layout == MEMCACHED_LAYOUT) {
        while (slot < bytes)
            slot = (slot * 5 / 4 + 7) / 8 * 8;
        return slot;
    }
    while (step * 8 < bytes)
        step *= 2;
    return (bytes + step - 1) / step * step;
}

static size_t page_count(const struct size_class *bin)
{
    return (bin->used_bytes + page_bytes() - 1) / page_bytes();
}

static struct size_class *find_class(struct heap *heap, size_t slot)
{
    for (unsigned i = 0; i < heap->class_count; i++)
        if (heap->classes[i].slot_bytes == slot)
            return &heap->classes[i];
    if (heap->class_count < MAX_CLASSES)
        heap->classes[heap->class_count++].slot_bytes = slot;
    return &heap->classes[heap->class_count - 1];
}

static void place(struct heap *heap, size_t slot, size_t bytes, double share)
{
    struct size_class *bin = find_class(heap, slot);
    size_t start = bin->used_bytes, old_count = page_count(bin), new_count;

    bin->used_bytes += slot;
    new_count = page_count(bin);
    if (!bin->pages || new_count > bin->capacity) {
        bin->capacity = new_count * 2 + 1;
        bin->pages = checked(reallocarray(bin->pages, bin->capacity, sizeof(double)));
    }
    for (size_t page = old_count; page < new_count; page++)
        bin->pages[page] = 0;
    for (size_t page = start / page_bytes(); page <= (start + bytes - 1) / page_bytes(); page++)
        bin->pages[page] += share;
}

static void lay_out(struct heap *heap, const struct keys *keys, enum heap_layout layout,
                    double skew)
{
    double *shares = checked(calloc(keys->count, sizeof(*shares)));
    double below = 0;

    for (uint64_t rank = 0; rank < keys->count; rank++) {
        double through = zipf_share_below(rank + 1, keys->count, skew);

        shares[scatter(rank, keys->count)] = through - below;
        below = through;
    }
    for (uint64_t key = 0; key < keys->count; key++) {
        size_t bytes;

        keys_value(keys, key, &bytes);
        bytes += layout == REDIS_LAYOUT ? REDIS_STRING_HEADER_BYTES : MEMCACHED_HEADER_BYTES;
        place(heap, slot_bytes(layout, bytes), bytes, shares[key]);
        place(heap, BUCKET_BYTES, BUCKET_BYTES, shares[key]);
        for (size_t i = 0; layout == REDIS_LAYOUT && i < ARRAY_SIZE(redis_small_bytes); i++)
            place(heap, redis_small_bytes[i], redis_small_bytes[i], shares[key]);
    }
    free(shares);
}

static int compare_doubles(const void *left, const void *right)
{
    double a = *(const double *)left, b = *(const double *)right;

    return (a > b) - (a < b);
}

double frontier_hidden_share(const struct keys *keys, enum heap_layout layout, double skew,
                             double misses_per_request)
{
    struct heap heap = {0};
    size_t count = 0, hidden = 0;
    double *pages = NULL;

    lay_out(&heap, keys, layout, skew);
    for (struct size_class *bin = heap.classes; bin < heap.classes + heap.class_count; bin++) {
        size_t more = page_count(bin);

        pages = checked(reallocarray(pages, count + more + 1, sizeof(*pages)));
        for (size_t page = 0; page < more; page++)
            pages[count++] = bin->pages[page];
        free(bin->pages);
    }
    if (!pages)
        return 0;
    qsort(pages, count, sizeof(*pages), compare_doubles);
    while (hidden < count && pages[hidden] <= misses_per_request)
        misses_per_request -= pages[hidden++];
    free(pages);
    return (double)hidden / (double)count;
}
