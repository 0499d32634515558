#include "space/directory.h"

#include "os/mem.h"
#include "os/sys.h"

#define LEAF_CHUNKS 4096 /* 8 GiB */
#define SMALLEST_CHUNK_BYTES (BASE_PAGE_BYTES * CHUNK_PAGES)

typedef struct chunk *_Atomic chunk_slot;

/* Leaves are never freed. */
static chunk_slot *_Atomic leaves[ADDRESS_END / SMALLEST_CHUNK_BYTES / LEAF_CHUNKS];
HOT_DATA static unsigned chunk_shift;
static size_t record_bytes;

void directory_init(size_t layers_bytes)
{
    record_bytes = sizeof(struct chunk) + layers_bytes;
    page_size = sys_page_bytes();
    chunk_size = page_size * CHUNK_PAGES;
    chunk_shift = (unsigned)__builtin_ctzl(chunk_size);
}

static chunk_slot *slot_of(uintptr_t addr)
{
    size_t number = addr >> chunk_shift;
    chunk_slot *leaf = addr < ADDRESS_END ? leaves[number / LEAF_CHUNKS] : NULL;

    return leaf ? &leaf[number % LEAF_CHUNKS] : NULL;
}

struct chunk *chunk_find(uintptr_t addr)
{
    chunk_slot *slot = slot_of(addr);

    return slot ? *slot : NULL;
}

HOT_CODE struct chunk *chunk_next_at(uintptr_t *start, uintptr_t end)
{
    mappings_clamp(start, &end);
    while (*start < end) {
        chunk_slot *slot = slot_of(*start);
        struct chunk *chunk = slot ? *slot : NULL;

        if (chunk)
            return chunk;
        *start = align_up(*start + 1, slot ? chunk_size : chunk_size * LEAF_CHUNKS);
    }
    return NULL;
}

struct chunk *chunk_next(uintptr_t start, uintptr_t end)
{
    return chunk_next_at(&start, end);
}

static void assign(struct pageset *set, struct run run, bool member)
{
    struct pageset pages = run_pages(run);

    *set = member ? pageset_union(set, &pages) : pageset_without(set, &pages);
}

void chunk_adopt(struct chunk *chunk, uintptr_t start, uintptr_t end)
{
    end = min_u64(end, chunk->start + chunk_size);
    for_each_mapping (mapping, max_u64(start, chunk->start), end) {
        struct run run = run_within(chunk, mapping.start, mapping.end);

        if (!mapping_is_tierable(&mapping))
            continue;
        if (!chunk_count(chunk, IS_IN_USE) && !chunk->admitted_pages)
            chunk->domain = &domains[mapping.domain];
        assign(&chunk->pinned, run, mapping.flags & (MAPPING_PINNED | MAPPING_KERNEL_PINNED));
        assign(&chunk->hot, run, mapping.flags & MAPPING_HOT);
        assign(&chunk->cold, run, mapping.flags & MAPPING_COLD);
        chunk->wants_huge = (mapping.flags & MAPPING_HUGE) ||
                            (tiers.huge_by_default && !(mapping.flags & MAPPING_NOHUGE));
        for (unsigned page = run.first; page < run_end(run); page++) {
            if (page_state(chunk, page) == PAGE_FOREIGN) {
                page_set(chunk, page, (struct page){.state = PAGE_EMPTY});
                chunk->own_vma = false;
            }
        }
        chunk->changed = pageset_range(0, CHUNK_PAGES);
        chunk->changes++;
    }
}

struct chunk *chunk_obtain(uintptr_t addr)
{
    struct chunk *chunk = chunk_find(addr);
    size_t leaf = (addr >> chunk_shift) / LEAF_CHUNKS;

    if (chunk)
        return chunk;
    if (!leaves[leaf])
        leaves[leaf] = mem_alloc(LEAF_CHUNKS * sizeof(chunk_slot));
    chunk = leaves[leaf] ? mem_alloc(record_bytes) : NULL;
    if (!chunk)
        return NULL;
    chunk->start = align_down(addr, chunk_size);
    chunk->domain = &domains[DEFAULT_DOMAIN];
    chunk->state_pages[PAGE_FOREIGN] = CHUNK_PAGES;
    chunk_adopt(chunk, 0, ADDRESS_END);
    *slot_of(addr) = chunk;
    return chunk;
}

void chunks_lock_range(uintptr_t start, uintptr_t end)
{
    /* A mover that we wait for may itself be waiting for a fault, so no state lock comes first. */
    for_each_chunk (chunk, start, end)
        lock_acquire(&chunk->move_lock);
    for_each_chunk (chunk, start, end)
        lock_acquire(&chunk->lock);
}

void chunks_unlock_range(uintptr_t start, uintptr_t end)
{
    for_each_chunk (chunk, start, end)
        chunk_unlock_both(chunk);
}

void chunk_unlink(struct chunk *chunk)
{
    *slot_of(chunk->start) = NULL;
}

void chunk_free(struct chunk *chunk)
{
    mem_free(chunk, record_bytes);
}
