/*
 * Each bin has a queue of the pages on which its dead blocks start, in the order of their first
 * dead blocks. The records lie outside the heap, since a link inside a dead block would touch its
 * page.
 *
 * A slab is a run of whole pages, cut into blocks of one size from its first byte to its last. So
 * one block's address gives those of all that overlap its page, and a block that crosses into
 * another page proves that page to be of the same slab. A dead block keeps its slab allocated, so a
 * page's record belongs to one queue for as long as it has any.
 *
 * A queue's lock is only ever tried. No thread waits for it, so it has no place in the order of
 * locks. If a fork finds it taken, it stays taken in the child, which then frees that bin's blocks
 * as usual and never reads the half-changed queue.
 */
#include "heap/dead_blocks.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>

#include "heap/page_table.h"
#include "os/lock.h"
#include "os/thread.h"
#include "space/directory.h"
#include "vm/advise.h"

/*
 * A bin has at most one dead block for this many live blocks. jemalloc adds a slab only when it has
 * no free block, so the bin outgrows its untiered size by at most that share. With the records,
 * that stays under a tenth even if the program then touches every page.
 */
#define LIVE_PER_DEAD 14

/*
 * Dead blocks also take at most this part of what is out of tier 0, and so of what is saved. A
 * program that moves its own blocks needs them before anything can leave.
 */
#define COLD_PER_DEAD 4
static _Atomic bool program_moves_blocks;

/* Bounds the time of one free(). Each adds one dead block, so more than one here still drains a
 * queue. */
#define MAX_RELEASES 8

/*
 * At the limit, the page that the program has just read is opened, since any other would cost one
 * more miss. Each time in so many it is the oldest, so that dead blocks beside lasting objects go
 * too.
 */
#define OLDEST_TURN 16

/* jemalloc numbers its arenas with 12 bits. */
#define MAX_ARENAS 4096

/* Four for each doubling, from DEAD_MIN_BYTES up to a page. */
#define SIZE_CLASSES 24

/* Here a page is named by the first block that starts on it, whether that is a dead block or not.
 */
struct page_record {
    uint64_t mask; /* bit i stands for the i-th block that starts on the page */
    char *older, *newer;
};

struct queue {
    struct lock lock;
    enum heap_kind heap;
    size_t block_bytes;
    atomic_size_t dead; /* may be read without the lock */
    char *oldest, *newest;
    unsigned openings;
};

static struct page_table records;

/* Each points to SIZE_CLASSES queues. */
static void *_Atomic arena_queues[HEAP_KINDS][MAX_ARENAS];

static char *page_of(const char *addr)
{
    return (char *)align_down((uintptr_t)addr, BASE_PAGE_BYTES);
}

static struct page_record *record_of(const char *addr)
{
    return page_table_find(&records, addr, sizeof(struct page_record));
}

/* The block's place among those that start on its page. */
static unsigned index_of(const struct queue *queue, const char *block)
{
    return (unsigned)((size_t)(block - page_of(block)) / queue->block_bytes);
}

static char *first_on_page(const struct queue *queue, char *block)
{
    return block - index_of(queue, block) * queue->block_bytes;
}

static char *last_on_page(const struct queue *queue, char *block)
{
    size_t rest_bytes = (size_t)(page_of(block) + BASE_PAGE_BYTES - 1 - block);

    return block + rest_bytes / queue->block_bytes * queue->block_bytes;
}

static uint64_t bit_of(const struct queue *queue, const char *block)
{
    return UINT64_C(1) << index_of(queue, block);
}

static bool is_dead(const struct queue *queue, const char *block)
{
    const struct page_record *record = record_of(block);

    return record && (record->mask & bit_of(queue, block));
}

static bool crosses_page(const struct queue *queue, const char *block)
{
    return page_of(block) != page_of(block + queue->block_bytes - 1);
}

/* Without a lock, as in vm/hold.c. A stale answer costs one fault, or one page that is kept. */
RACES_BY_DESIGN static bool is_in(const char *addr, unsigned states)
{
    const struct chunk *chunk = chunk_find((uintptr_t)addr);

    return chunk && state_in(page_state(chunk, page_index((uintptr_t)addr)), states);
}

static bool is_writable(const char *addr)
{
    return is_in(addr, IS_WRITABLE);
}

static void add(struct queue *queue, char *block, struct page_record *record)
{
    char *first = first_on_page(queue, block);

    if (!record->mask) {
        record->older = queue->newest;
        record->newer = NULL;
        *(queue->newest ? &record_of(queue->newest)->newer : &queue->oldest) = first;
        queue->newest = first;
    }
    queue->dead += !(record->mask & bit_of(queue, block));
    record->mask |= bit_of(queue, block);
}

/*
 * Gives jemalloc the dead blocks among `wanted` on the page of `first`. Freeing the last may hand
 * the slab to another bin, so the record is finished before any is freed.
 */
static void release(struct queue *queue, char *first, uint64_t wanted)
{
    struct page_record *record = record_of(first);
    uint64_t going = record ? record->mask & wanted : 0;

    if (!going)
        return;
    record->mask &= ~going;
    queue->dead -= (size_t)__builtin_popcountll(going);
    if (!record->mask) {
        *(record->older ? &record_of(record->older)->newer : &queue->oldest) = record->newer;
        *(record->newer ? &record_of(record->newer)->older : &queue->newest) = record->older;
    }
    for (; going; going &= going - 1)
        bins_free(queue->heap, first + (size_t)__builtin_ctzll(going) * queue->block_bytes);
}

/*
 * Opens a page to new objects. If one of its dead blocks reaches into the next page, that page will
 * be heated too, so it is opened as well. The last goes first: until then, dead blocks keep the
 * slab ours.
 */
static void open_pages(struct queue *queue, char *first)
{
    char *at = first;

    for (char *last; is_dead(queue, last = last_on_page(queue, at)) && crosses_page(queue, last);)
        at = last + queue->block_bytes;
    for (;; at = first_on_page(queue, at - queue->block_bytes)) {
        cold_mark_clear(at);
        release(queue, at, UINT64_MAX);
        if (at == first)
            return;
    }
}

/* The block that reaches into the page of `first` from the one before, or NULL. */
static char *leading_block(const struct queue *queue, char *first)
{
    return first == page_of(first) ? NULL : first - queue->block_bytes;
}

static bool is_all_dead(const struct queue *queue, char *first)
{
    const struct page_record *record = record_of(first);
    char *leading = leading_block(queue, first);
    uint64_t all = UINT64_MAX >> (63 - index_of(queue, last_on_page(queue, first)));

    return record && record->mask == all && (!leading || is_dead(queue, leading));
}

/* Every byte of the page is in a dead block, so nobody else may use it and it can be discarded. */
static void discard(char *first)
{
    if (!is_writable(first))
        vm_advise(page_of(first), BASE_PAGE_BYTES, MADV_DONTNEED);
    cold_mark_clear(first);
}

/* The blocks at the two ends of an empty page stay dead blocks if their other page is cold. */
static void release_empty(struct queue *queue, char *first)
{
    char *last = last_on_page(queue, first);
    char *leading = leading_block(queue, first);
    bool keep_last = cold_mark_get(last + queue->block_bytes - 1);

    if (leading && !cold_mark_get(leading))
        release(queue, first_on_page(queue, leading), bit_of(queue, leading));
    release(queue, first, keep_last ? ~bit_of(queue, last) : UINT64_MAX);
}

/* Zeros compress to nothing. This is done only where it takes no fault and outdates no shadow. */
static void wipe(const struct queue *queue, char *first)
{
    char *page = page_of(first);
    char *start = first == page ? first : first - queue->block_bytes;

    if (!is_writable(page))
        return;
    for (char *at = start; at < page + BASE_PAGE_BYTES; at += queue->block_bytes) {
        char *from = at < page ? page : at;
        size_t to_bytes = min_u64((size_t)(at + queue->block_bytes - page), BASE_PAGE_BYTES);

        if (is_dead(queue, at))
            explicit_bzero(from, (size_t)(page + to_bytes - from));
    }
}

/* Deals with the one or two pages that a new dead block lies on. */
static void settle(struct queue *queue, char *block)
{
    char *firsts[2] = {first_on_page(queue, block), block + queue->block_bytes};
    unsigned count = crosses_page(queue, block) ? 2 : 1;
    bool empty[2];

    for (unsigned at = 0; at < count; at++) {
        empty[at] = is_all_dead(queue, firsts[at]);
        if (empty[at])
            discard(firsts[at]);
        else
            wipe(queue, firsts[at]);
    }
    /* If the second page is empty, its dead blocks keep the slab ours while the first is released.
     */
    for (unsigned at = 0; at < count; at++)
        if (empty[at])
            release_empty(queue, firsts[at]);
}

/*
 * How many dead blocks the bin may have. Many free blocks mean that the program is shrinking it.
 * Dead blocks would then only keep its slabs from being given back, so the allowance falls to
 * nothing.
 */
static size_t allowance(const struct queue *queue, const struct bin *bin)
{
    const struct domain *domain = &domains[DEFAULT_DOMAIN];
    uint64_t pages = domain_in_use_pages(domain);
    uint64_t cold = program_moves_blocks ? pages : excess_u64(pages, domain->pages[0]);
    size_t share = excess_u64(bin->used_blocks, queue->dead + 1) /
                   max_u64(COLD_PER_DEAD * pages / (cold + 1), LIVE_PER_DEAD);

    return min_u64(share, excess_u64(2 * share, bin->free_blocks));
}

static bool can_stay_dead(size_t block_bytes)
{
    return block_bytes >= DEAD_MIN_BYTES && block_bytes < BASE_PAGE_BYTES;
}

static struct queue *queue_of(const struct bin *bin)
{
    unsigned doubling = 63 - (unsigned)__builtin_clzl(bin->block_bytes);
    size_t class = 4 * (doubling - (size_t)__builtin_ctz(DEAD_MIN_BYTES)) +
                   (bin->block_bytes >> (doubling - 2)) % 4;
    struct queue *queues;

    if (bin->arena >= MAX_ARENAS)
        return NULL;
    queues = metadata_obtain(&arena_queues[bin->heap][bin->arena], SIZE_CLASSES * sizeof(*queues));
    return queues ? &queues[class] : NULL;
}

static bool take_small(enum heap_kind heap, char *block)
{
    bool is_resident = is_in(block, IS_AT_REST);
    struct page_record *record;
    struct queue *queue;
    struct bin bin;
    size_t allowed;

    if (!bins_query(heap, block, &bin))
        return false;
    queue = queue_of(&bin);
    record = page_table_make(&records, block, sizeof(*record));
    if (!queue || !record || !lock_try(&queue->lock))
        return false;
    queue->heap = heap;
    queue->block_bytes = bin.block_bytes;
    allowed = allowance(queue, &bin);
    add(queue, block, record);
    if (queue->dead > allowed && is_resident && ++queue->openings % OLDEST_TURN) {
        open_pages(queue, first_on_page(queue, block));
    } else {
        if (is_resident)
            cold_mark_note_free(block);
        settle(queue, block);
    }
    for (unsigned count = 0; count < MAX_RELEASES && queue->dead > allowed; count++)
        open_pages(queue, queue->oldest);
    lock_release(&queue->lock);
    return true;
}

/* The next user of a large block's whole pages would otherwise have them decoded. */
static void discard_inside(char *block, size_t block_bytes)
{
    char *start = page_of(block + BASE_PAGE_BYTES - 1);
    char *end = page_of(block + block_bytes);

    while (start < end && is_writable(start))
        start += BASE_PAGE_BYTES;
    if (start < end)
        vm_advise(start, (size_t)(end - start), MADV_DONTNEED);
}

bool dead_blocks_take(enum heap_kind heap, void *block)
{
    int saved_errno = errno;
    bool possible = !thread_inside && page_size == BASE_PAGE_BYTES;
    size_t block_bytes = possible ? bins_block_bytes(heap, block) : 0;
    bool taken = can_stay_dead(block_bytes) && take_small(heap, block);

    if (block_bytes >= BASE_PAGE_BYTES)
        discard_inside(block, block_bytes);
    /* The block will soon be reused, and the page is then hot. */
    if (!taken)
        cold_mark_clear(block);
    errno = saved_errno;
    return taken;
}

bool dead_blocks_have_room(enum heap_kind heap, void *block)
{
    const struct queue *queue;
    struct bin bin;

    if (!can_stay_dead(bins_block_bytes(heap, block)) || !bins_query(heap, block, &bin))
        return false;
    program_moves_blocks = true;
    queue = queue_of(&bin);
    return queue && queue->dead < allowance(queue, &bin);
}

size_t dead_blocks_bytes(enum heap_kind heap)
{
    size_t bytes = 0;

    for (size_t arena = 0; arena < MAX_ARENAS; arena++) {
        const struct queue *queues = arena_queues[heap][arena];

        for (size_t class = 0; queues && class < SIZE_CLASSES; class ++) {
            size_t dead = queues[class].dead;

            bytes += dead ? dead * queues[class].block_bytes : 0;
        }
    }
    return bytes;
}
