/*
 * The medium of a pool in memory. An object lies there as its checksum and then its payload.
 * Reading takes no lock, since objects move only at their owner's request.
 */
#include <string.h>

#include "os/lock.h"
#include "os/mem.h"
#include "os/sys.h"
#include "store/medium.h"
#include "store/pool.h"

#define CHECKSUM_BYTES sizeof(uint32_t)

_Static_assert(ARENA_OFFSET_BITS <= MEDIUM_PLACE_BITS, "a place is an offset in the arena");

struct memory {
    struct medium medium;
    struct pool *pool;
    struct lock lock; /* over the pool */
};

static struct memory *memory_of(const struct medium *medium)
{
    return (struct memory *)medium;
}

static char *address_of(const struct medium *medium, uint64_t place)
{
    return arena_address(&memory_of(medium)->pool->arena, place);
}

static struct medium *open_memory(const struct store_spec *spec)
{
    struct memory *memory = mem_alloc(sizeof(*memory));

    if (!memory)
        return NULL;
    memory->pool = pool_create(spec->pool, spec->nodes, spec->limit_bytes);
    if (!memory->pool) {
        mem_free(memory, sizeof(*memory));
        return NULL;
    }
    memory->medium = (struct medium){
        .type = &medium_memory, .max_bytes = pool_max_object_bytes(spec->pool) - CHECKSUM_BYTES};
    return &memory->medium;
}

static void close_memory(struct medium *medium)
{
    pool_destroy(memory_of(medium)->pool);
    mem_free(medium, sizeof(struct memory));
}

static size_t slot_bytes(const struct medium *medium, size_t bytes)
{
    return memory_of(medium)->pool->type->slot_bytes(CHECKSUM_BYTES + bytes);
}

static size_t cost_bytes(const struct medium *medium, size_t bytes)
{
    return memory_of(medium)->pool->type->cost_bytes(CHECKSUM_BYTES + bytes);
}

static int64_t add(struct medium *medium, const struct medium_object *object)
{
    struct memory *memory = memory_of(medium);
    int64_t place;
    char *address;

    lock_acquire(&memory->lock);
    place = pool_alloc(memory->pool, CHECKSUM_BYTES + object->bytes);
    lock_release(&memory->lock);
    if (place < 0)
        return place;
    address = address_of(medium, (uint64_t)place);
    memcpy(address, &object->checksum, CHECKSUM_BYTES);
    memcpy(address + CHECKSUM_BYTES, object->payload, object->bytes);
    return place;
}

static void remove_object(struct medium *medium, uint64_t place, size_t bytes)
{
    struct memory *memory = memory_of(medium);

    lock_acquire(&memory->lock);
    pool_free(memory->pool, place, CHECKSUM_BYTES + bytes);
    lock_release(&memory->lock);
}

static uint32_t checksum(struct medium *medium, uint64_t place)
{
    uint32_t sum;

    memcpy(&sum, address_of(medium, place), CHECKSUM_BYTES);
    return sum;
}

static int read_object(struct medium *medium, struct medium_object *objects, unsigned count,
                       struct medium_scratch scratch)
{
    const char *address = address_of(medium, objects->place);

    (void)count;
    (void)scratch;
    for (size_t at = 0; at < CHECKSUM_BYTES + objects->bytes; at += CACHE_LINE_BYTES)
        __builtin_prefetch(address + at);
    memcpy(&objects->checksum, address, CHECKSUM_BYTES);
    objects->payload = address + CHECKSUM_BYTES;
    return 1;
}

static void read_stats(struct medium *medium, double mean_bytes, struct store_stats *stats)
{
    const struct arena *arena = &memory_of(medium)->pool->arena;

    stats->pool_bytes = arena->resident_bytes;
    stats->memory_share = mean_bytes / (double)sys_page_bytes();
    stats->room_pages =
        arena->limit_bytes
            ? (uint64_t)((double)excess_u64(arena->limit_bytes, stats->pool_bytes) / mean_bytes)
            : UINT64_MAX;
}

static void trim(struct medium *medium)
{
    struct memory *memory = memory_of(medium);

    lock_acquire(&memory->lock);
    arena_trim(&memory->pool->arena);
    lock_release(&memory->lock);
}

static bool compact_begin(struct medium *medium)
{
    struct memory *memory = memory_of(medium);
    bool worthwhile;

    if (!memory->pool->type->compact_begin)
        return false;
    lock_acquire(&memory->lock);
    worthwhile = memory->pool->type->compact_begin(memory->pool);
    lock_release(&memory->lock);
    return worthwhile;
}

static uint64_t relocate(struct medium *medium, uint64_t place, size_t bytes)
{
    struct memory *memory = memory_of(medium);
    struct pool *pool = memory->pool;
    int64_t moved = -1;

    if (!pool->type->is_misplaced)
        return place;
    lock_acquire(&memory->lock);
    if (pool->type->is_misplaced(pool, place))
        moved = pool_alloc(pool, CHECKSUM_BYTES + bytes);
    if (moved >= 0) {
        memcpy(address_of(medium, (uint64_t)moved), address_of(medium, place),
               CHECKSUM_BYTES + bytes);
        pool_free(pool, place, CHECKSUM_BYTES + bytes);
        place = (uint64_t)moved;
    }
    lock_release(&memory->lock);
    return place;
}

static void compact_end(struct medium *medium)
{
    struct memory *memory = memory_of(medium);

    if (!memory->pool->type->compact_end)
        return;
    lock_acquire(&memory->lock);
    memory->pool->type->compact_end(memory->pool);
    arena_trim(&memory->pool->arena);
    lock_release(&memory->lock);
}

const struct medium_type medium_memory = {
    .open = open_memory,
    .close = close_memory,
    .slot_bytes = slot_bytes,
    .cost_bytes = cost_bytes,
    .add = add,
    .remove = remove_object,
    .checksum = checksum,
    .read = read_object,
    .read_stats = read_stats,
    .trim = trim,
    .compact_begin = compact_begin,
    .relocate = relocate,
    .compact_end = compact_end,
};
