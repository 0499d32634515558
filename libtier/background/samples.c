#include "background/samples.h"

#include "background/chunk_state.h"
#include "os/thread.h"
#include "space/directory.h"

#define RINGS 4
/* Collecting a full ring takes about half a millisecond. */
#define RING_ENTRIES 32768
/* An entry is an address in steps of 256 bytes, above a length in the same steps. */
#define STEP_BITS 8
#define LENGTH_BITS 12

struct ring {
    _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t added;
    _Atomic uint64_t entries[RING_ENTRIES];
};

/* A child's snapshot reads everything, which says nothing. */
static struct ring *_Atomic active ZEROED_IN_CHILD;
static struct ring *rings;
static atomic_uint threads;

HOT_CODE void samples_add(const void *start, size_t bytes)
{
    static __thread unsigned thread_number;
    struct ring *ring = atomic_load_explicit(&active, memory_order_relaxed);
    uint64_t first = (uintptr_t)start >> STEP_BITS;
    uint64_t steps = (((uintptr_t)start + bytes - 1) >> STEP_BITS) - first;
    uint64_t added;

    if (!ring || thread_inside || !mappings_may_overlap((uintptr_t)start, (uintptr_t)start + 1))
        return;
    if (!thread_number)
        thread_number = ++threads;
    ring += thread_number % RINGS;
    added = atomic_load_explicit(&ring->added, memory_order_relaxed);
    atomic_store_explicit(&ring->added, added + 1, memory_order_relaxed);
    atomic_store_explicit(&ring->entries[added % RING_ENTRIES],
                          first << LENGTH_BITS | min_u64(steps, (1 << LENGTH_BITS) - 1),
                          memory_order_relaxed);
}

static void collect(uint64_t entry)
{
    uintptr_t start = entry >> LENGTH_BITS << STEP_BITS;
    uintptr_t last = start + (entry % (1 << LENGTH_BITS) << STEP_BITS);

    for (uintptr_t addr = align_down(start, page_size); addr <= last; addr += page_size) {
        struct chunk *chunk = chunk_find(addr);

        if (chunk)
            pageset_add(&scan_state(chunk)->sampled, page_index(addr));
    }
}

float samples_collect(bool wanted)
{
    uint64_t added = 0, kept = 0;
    bool was_active = active;

    if (wanted && !rings)
        rings = mem_map(RINGS * sizeof(*rings));
    active = wanted ? rings : NULL;
    for (struct ring *ring = rings; ring && ring < rings + RINGS; ring++) {
        uint64_t count = atomic_exchange(&ring->added, 0);

        added += count;
        count = was_active ? min_u64(count, RING_ENTRIES) : 0;
        kept += count;
        while (count--)
            collect(atomic_load_explicit(&ring->entries[count], memory_order_relaxed));
    }
    return added ? (float)kept / (float)added : (float)was_active;
}
