#include "heap/page_table.h"

#include "os/mem.h"
#include "os/thread.h"

#define LEAF_SPAN_BYTES (CHUNK_PAGES * BASE_PAGE_BYTES)
#define DIRECTORY_SPAN_BYTES (PAGE_TABLE_FANOUT * LEAF_SPAN_BYTES)

static long allocate_guarded(const struct call *call)
{
    void *_Atomic *slot = call->output;
    void *made = mem_alloc(call->bytes);
    void *none = NULL;

    if (made && !atomic_compare_exchange_strong(slot, &none, made))
        mem_free(made, call->bytes);
    return 0;
}

void *metadata_obtain(void *_Atomic *slot, size_t bytes)
{
    if (!*slot)
        guard_call(allocate_guarded, (struct call){.bytes = bytes, .output = (void *)slot});
    return *slot;
}

static inline void *walk(struct page_table *table, uintptr_t addr, size_t record_bytes, bool make)
{
    void *_Atomic *slot;
    void *_Atomic *directory;
    char *leaf;

    if (addr >= ADDRESS_END)
        return NULL;
    slot = &table->directories[addr / DIRECTORY_SPAN_BYTES];
    directory = make ? metadata_obtain(slot, PAGE_TABLE_FANOUT * sizeof(*slot)) : *slot;
    if (!directory)
        return NULL;
    slot = &directory[addr / LEAF_SPAN_BYTES % PAGE_TABLE_FANOUT];
    leaf = make ? metadata_obtain(slot, CHUNK_PAGES * record_bytes) : *slot;
    return leaf ? leaf + addr / BASE_PAGE_BYTES % CHUNK_PAGES * record_bytes : NULL;
}

void *page_table_find(struct page_table *table, const void *addr, size_t record_bytes)
{
    return walk(table, (uintptr_t)addr, record_bytes, false);
}

void *page_table_make(struct page_table *table, const void *addr, size_t record_bytes)
{
    void *record = page_table_find(table, addr, record_bytes);

    return record ? record : walk(table, (uintptr_t)addr, record_bytes, true);
}
