#include "heap/bins.h"

#include <limits.h>
#include <setjmp.h>
#include <stdlib.h>

#include "heap/jemalloc.h"

/* Up to 5.2.1, the query of a bin whose slabs are all full follows a null pointer. */
#define OLDEST_VERSION 503

/* A name of mallctl, translated once into numbers. */
struct mib {
    size_t parts[3];
    size_t length;
};

/* The reply to "experimental.utilization.query", which jemalloc's header does not declare. */
struct utilization {
    void *current_slab;
    size_t slab_free_blocks, slab_blocks, slab_bytes;
    size_t bin_free_blocks, bin_blocks;
};

static size_t private_usable_size(void *block)
{
    return jemalloc_own_malloc_usable_size(block);
}

static struct heap {
    struct jemalloc_calls calls;
    atomic_flag probed;
    atomic_bool usable; /* the fields below are valid */
    struct mib lookup, query;
    unsigned lasting_arenas; /* those below this number are never reset or destroyed */
} heaps[HEAP_KINDS] = {
    [HEAP_PRIVATE] = {.calls = {private_usable_size, jemalloc_own_dallocx,
                                jemalloc_own_mallctlnametomib, jemalloc_own_mallctlbymib}},
};

__thread void *bins_way_out;

void bins_give_up(void)
{
    _longjmp(*(jmp_buf *)bins_way_out, 1);
}

void bins_set_shared(const struct jemalloc_calls *calls)
{
    heaps[HEAP_SHARED].calls = *calls;
}

static bool translate(const struct heap *heap, const char *name, struct mib *mib)
{
    mib->length = ARRAY_SIZE(mib->parts);
    return heap->calls.mallctlnametomib(name, mib->parts, &mib->length) == 0;
}

static bool ask(const struct heap *heap, const struct mib *mib, void *block, void *reply,
                size_t reply_bytes)
{
    return heap->calls.mallctlbymib(mib->parts, mib->length, reply, &reply_bytes,
                                    block ? (void *)&block : NULL, block ? sizeof(block) : 0) == 0;
}

static bool read_value(const struct heap *heap, const char *name, void *value, size_t bytes)
{
    struct mib mib;

    return translate(heap, name, &mib) && ask(heap, &mib, NULL, value, bytes);
}

/* 100 times the major version plus the minor one. Builds that carry no version give 0. */
static unsigned long version_of(const struct heap *heap)
{
    const char *text = NULL;
    unsigned long major;
    char *rest;

    if (!read_value(heap, "version", (void *)&text, sizeof(text)))
        return 0;
    major = strtoul(text, &rest, 10);
    return *rest == '.' ? major * 100 + strtoul(rest + 1, NULL, 10) : 0;
}

static bool probe(struct heap *heap)
{
    if (!heap->calls.dallocx || version_of(heap) < OLDEST_VERSION ||
        !translate(heap, "arenas.lookup", &heap->lookup) ||
        !translate(heap, "experimental.utilization.query", &heap->query))
        return false;
    heap->lasting_arenas = UINT_MAX;
    return heap == &heaps[HEAP_PRIVATE] ||
           read_value(heap, "opt.narenas", &heap->lasting_arenas, sizeof(heap->lasting_arenas));
}

/* A thread that comes while another probes does not wait, and goes without an answer. */
static bool is_usable(struct heap *heap)
{
    if (!heap->usable && !atomic_flag_test_and_set(&heap->probed))
        heap->usable = probe(heap);
    return heap->usable;
}

size_t bins_block_bytes(enum heap_kind heap, void *block)
{
    return heaps[heap].calls.usable_size ? heaps[heap].calls.usable_size(block) : 0;
}

static bool query(enum heap_kind kind, void *block, struct bin *bin)
{
    struct heap *heap = &heaps[kind];
    struct utilization use;
    unsigned arena;

    if (!is_usable(heap) || !ask(heap, &heap->lookup, block, &arena, sizeof(arena)) ||
        arena >= heap->lasting_arenas || !ask(heap, &heap->query, block, &use, sizeof(use)) ||
        !use.bin_blocks)
        return false;
    *bin = (struct bin){.heap = kind,
                        .arena = arena,
                        .block_bytes = bins_block_bytes(kind, block),
                        .used_blocks = use.bin_blocks - use.bin_free_blocks,
                        .free_blocks = use.bin_free_blocks};
    return true;
}

bool bins_query(enum heap_kind heap, void *block, struct bin *bin)
{
    volatile bool answered = false;
    jmp_buf way_out;

    if (heap == HEAP_PRIVATE)
        return query(heap, block, bin);
    if (bins_way_out)
        return false;
    if (_setjmp(way_out) == 0) {
        bins_way_out = &way_out;
        answered = query(heap, block, bin);
    } else if (!heaps[heap].usable) {
        atomic_flag_clear(&heaps[heap].probed);
    }
    bins_way_out = NULL;
    return answered;
}

void bins_free(enum heap_kind heap, void *block)
{
    heaps[heap].calls.dallocx(block, MALLOCX_TCACHE_NONE);
}
