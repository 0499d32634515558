/*
 * Small blocks are cut from slabs, one after the other, and recycled through a free list for each
 * size class. Large blocks are mappings of their own.
 *
 * A bitmap of two levels tells which pages of the address space are ours. It needs no lock.
 */
#include "os/mem.h"

#include <string.h>
#include <sys/mman.h>

#include "os/lock.h"
#include "os/sys.h"

#define GRAIN_BYTES 16
#define SLAB_BYTES (1 * MIB)

#define BIT_BYTES BASE_PAGE_BYTES
#define WORD_BYTES (64 * BIT_BYTES)
#define LEAF_WORDS ((size_t)1 << 16)
#define LEAF_BYTES (LEAF_WORDS * WORD_BYTES)

static _Atomic uint64_t *_Atomic leaves[ADDRESS_END / LEAF_BYTES];
static atomic_bool future_is_locked;

static struct lock lock;
static void *free_lists[MEM_SMALL_BYTES / GRAIN_BYTES + 1];
static char *slab_next;
static size_t slab_left_bytes;
static atomic_size_t allocated_bytes;

/* The kernel orders an unmap before the next map of that address. This tells ThreadSanitizer. */
static atomic_uint remaps;

/* The forking thread may fault, and so allocate, while it holds the lock. */
static __thread bool forking;

static long map_anonymous(size_t bytes, int protection)
{
    return sys(SYS_mmap, NULL, bytes, protection, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1,
               0);
}

/* One page at first, because RLIMIT_MEMLOCK applies until it is unlocked. */
static long map_unlocked(size_t bytes)
{
    long page = map_anonymous(BIT_BYTES, PROT_NONE);
    long start, error;

    if (sys_failed(page))
        return page;
    sys(SYS_munlock, page, BIT_BYTES);
    start = sys(SYS_mremap, page, BIT_BYTES, bytes, MREMAP_MAYMOVE);
    if (sys_failed(start)) {
        sys(SYS_munmap, page, BIT_BYTES);
        return start;
    }
    error = sys(SYS_mprotect, start, bytes, PROT_READ | PROT_WRITE);
    if (error)
        sys(SYS_munmap, start, bytes);
    return error ? error : start;
}

static void *map_unmarked(size_t bytes)
{
    long start =
        future_is_locked ? map_unlocked(bytes) : map_anonymous(bytes, PROT_READ | PROT_WRITE);

    if (sys_failed(start))
        return NULL;
    remaps++;
    sys(SYS_madvise, start, bytes, MADV_NOHUGEPAGE);
    return (void *)start;
}

static _Atomic uint64_t *word_of(uintptr_t addr)
{
    _Atomic uint64_t *leaf = addr < ADDRESS_END ? leaves[addr / LEAF_BYTES] : NULL;

    return leaf ? leaf + addr % LEAF_BYTES / WORD_BYTES : NULL;
}

static void set_bits(uintptr_t start, uintptr_t end, bool ours)
{
    while (start < end) {
        uintptr_t stop = min_u64(align_up(start + 1, WORD_BYTES), align_up(end, BIT_BYTES));
        uint64_t bits = (UINT64_MAX << start / BIT_BYTES % 64) &
                        (UINT64_MAX >> (63 - (stop - 1) / BIT_BYTES % 64));
        _Atomic uint64_t *word = word_of(start);

        if (word && ours)
            *word |= bits;
        else if (word)
            *word &= ~bits;
        start = stop;
    }
}

/* Without memory for a leaf, that part of the range passes for the program's. */
static void mark(uintptr_t start, uintptr_t end)
{
    const size_t bytes = LEAF_WORDS * sizeof(uint64_t);

    for (uintptr_t at = start; at < min_u64(end, ADDRESS_END); at = align_up(at + 1, LEAF_BYTES)) {
        _Atomic uint64_t *leaf = word_of(at) ? NULL : map_unmarked(bytes);
        _Atomic uint64_t *none = NULL;

        if (leaf && atomic_compare_exchange_strong(&leaves[at / LEAF_BYTES], &none, leaf))
            set_bits((uintptr_t)leaf, (uintptr_t)leaf + bytes, true);
        else if (leaf)
            sys(SYS_munmap, leaf, bytes);
    }
    set_bits(start, end, true);
}

void *mem_map(size_t bytes)
{
    void *start = map_unmarked(bytes);

    if (start)
        mark((uintptr_t)start, (uintptr_t)start + bytes);
    return start;
}

bool mem_is_ours(uintptr_t addr)
{
    const _Atomic uint64_t *word = word_of(addr);

    return word && (*word >> addr / BIT_BYTES % 64 & 1);
}

uintptr_t mem_next_boundary(uintptr_t addr, uintptr_t end)
{
    const uint64_t same = mem_is_ours(addr) ? ~UINT64_C(0) : 0;

    while (addr < end) {
        const _Atomic uint64_t *word = word_of(addr);
        uint64_t others = ((word ? *word : 0) ^ same) >> addr / BIT_BYTES % 64;

        if (others)
            return min_u64(addr + (unsigned)__builtin_ctzll(others) * BIT_BYTES, end);
        if (addr >= ADDRESS_END)
            break;
        addr = align_up(addr + 1, word ? WORD_BYTES : LEAF_BYTES);
    }
    return end;
}

void mem_note_future_locks(bool on)
{
    future_is_locked = on;
}

void mem_unlock_all(void)
{
    for (uintptr_t at = 0, end; at < ADDRESS_END; at = end) {
        end = mem_next_boundary(at, ADDRESS_END);
        if (mem_is_ours(at))
            sys(SYS_munlock, at, end - at);
    }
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
    set_bits((uintptr_t)start, (uintptr_t)start + bytes, false);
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
    allocated_bytes += bytes;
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
            allocated_bytes += bytes;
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
        allocated_bytes -= bytes;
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
    allocated_bytes += (size_t)bytes;
}

size_t mem_metadata_bytes(void)
{
    return allocated_bytes;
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
