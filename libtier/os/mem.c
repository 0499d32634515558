/*
 * Small blocks are cut from slabs, one after the other, and recycled through a free list for each
 * size class. Large blocks are mappings of their own.
 */
#include "os/mem.h"

#include <string.h>
#include <sys/mman.h>

#include "os/lock.h"
#include "os/sys.h"

#define GRAIN_BYTES 16
#define SLAB_BYTES (1 * MIB)

static struct lock lock;
static void *free_lists[MEM_SMALL_BYTES / GRAIN_BYTES + 1];
static char *slab_next;
static size_t slab_left_bytes;
static atomic_size_t held_bytes;

/* The kernel orders an unmap before the next map of that address. This tells ThreadSanitizer. */
static atomic_uint remaps;

/* The forking thread may fault, and so allocate, while it holds the lock. */
static __thread bool forking;

void *mem_map(size_t bytes)
{
    long start = sys(SYS_mmap, NULL, bytes, PROT_READ | PROT_WRITE,
                     MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

    if (sys_failed(start))
        return NULL;
    remaps++;
    sys(SYS_madvise, start, bytes, MADV_NOHUGEPAGE);
    return (void *)start;
}

void *mem_map_aligned(size_t bytes, size_t alignment)
{
    char *raw = mem_map(bytes + alignment);
    size_t lead_bytes;

    if (!raw)
        return NULL;
    lead_bytes = align_up((uintptr_t)raw, alignment) - (uintptr_t)raw;
    if (lead_bytes)
        mem_unmap(raw, lead_bytes);
    mem_unmap(raw + lead_bytes + bytes, alignment - lead_bytes);
    return raw + lead_bytes;
}

void mem_unmap(void *start, size_t bytes)
{
    remaps++;
    /* Out of mappings, a split fails. The frames can still go. */
    if (sys(SYS_munmap, start, bytes) < 0)
        mem_discard(start, bytes);
}

int mem_discard(void *start, size_t bytes)
{
    return (int)sys(SYS_madvise, start, bytes, MADV_DONTNEED);
}

static void enter(void)
{
    if (!forking)
        lock_acquire(&lock);
}

static void leave(void)
{
    if (!forking)
        lock_release(&lock);
}

static void *cut(size_t bytes)
{
    if (slab_left_bytes < bytes) {
        char *slab = mem_map(SLAB_BYTES);

        if (!slab)
            return NULL;
        slab_next = slab;
        slab_left_bytes = SLAB_BYTES;
    }
    slab_next += bytes;
    slab_left_bytes -= bytes;
    held_bytes += bytes;
    return slab_next - bytes;
}

void *mem_alloc(size_t bytes)
{
    void **list;
    void *block;

    bytes = align_up(max_u64(bytes, 1), GRAIN_BYTES);
    if (bytes > MEM_SMALL_BYTES) {
        block = mem_map(bytes);
        if (block)
            held_bytes += bytes;
        return block;
    }
    list = &free_lists[bytes / GRAIN_BYTES];
    enter();
    block = *list;
    if (block) {
        *list = *(void **)block;
        memset(block, 0, bytes);
    } else {
        block = cut(bytes);
    }
    leave();
    return block;
}

void mem_free(void *block, size_t bytes)
{
    if (!block)
        return;
    bytes = align_up(max_u64(bytes, 1), GRAIN_BYTES);
    if (bytes > MEM_SMALL_BYTES) {
        mem_unmap(block, bytes);
        held_bytes -= bytes;
        return;
    }
    enter();
    *(void **)block = free_lists[bytes / GRAIN_BYTES];
    free_lists[bytes / GRAIN_BYTES] = block;
    leave();
}

void *mem_grow(void *block, size_t old_bytes, size_t new_bytes)
{
    void *grown = mem_alloc(new_bytes);

    if (grown && block) {
        memcpy(grown, block, old_bytes);
        mem_free(block, old_bytes);
    }
    return grown;
}

void mem_count_metadata(int64_t bytes)
{
    held_bytes += (size_t)bytes;
}

size_t mem_metadata_bytes(void)
{
    return held_bytes;
}

void mem_before_fork(void)
{
    lock_acquire(&lock);
    forking = true;
}

void mem_after_fork(void)
{
    forking = false;
    lock_release(&lock);
}
