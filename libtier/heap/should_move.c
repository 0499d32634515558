/*
 * tier_should_move(): finds the blocks in use that keep a page of idle ones in fast memory.
 *
 * Each call counts as one use of the block. A page is observed for a window of calls, long enough
 * for an average block to be used WINDOW_USES times. If less than half of the page was used, the
 * blocks that were used repeatedly are told to move at their next use. Their copies are allocated
 * one after the other, and so make pages that are mostly used.
 *
 * Time is counted in calls, so the answers do not depend on the speed of the machine. Threads share
 * the records without a lock: a lost update only changes a hint.
 */
#include <errno.h>

#include <tier.h>

#include "background/samples.h"
#include "heap/dead_blocks.h"
#include "heap/owner.h"
#include "heap/page_table.h"
#include "settings/config.h"
#include "space/chunk.h"

/* A longer window picks better blocks, and later. With 2, uniform use reaches 86% of the blocks. */
#define WINDOW_USES 2

/* A thread adds its calls to the shared clock in batches, to keep that cache line quiet. */
#define CLOCK_BATCH 256

/* In the masks, a block's bit is its offset on the page over DEAD_MIN_BYTES. */
struct page_uses {
    _Atomic uint64_t window_end;
    _Atomic uint64_t used, reused; /* in this window */
    _Atomic uint64_t movers;       /* the verdict of the last one */
};

static struct page_table records;
static _Atomic uint64_t shared_calls;
static __thread unsigned own_calls;

static uint64_t tick(void)
{
    if (++own_calls % CLOCK_BATCH == 0)
        shared_calls += CLOCK_BATCH;
    return shared_calls;
}

static bool find_heap(const void *block, enum heap_kind *heap)
{
    unsigned owner = owner_of(block);

    *heap = owner == OWNER_DEFAULT ? HEAP_PRIVATE : HEAP_SHARED;
    return owner == OWNER_DEFAULT ||
           (owner == OWNER_NONE && !config.host.own_malloc && mappings_contain((uintptr_t)block));
}

static void end_window(struct page_uses *uses, size_t block_bytes, uint64_t now)
{
    size_t used_bytes = (size_t)__builtin_popcountll(uses->used) * block_bytes;
    uint64_t heap_bytes = domain_in_use_pages(&domains[DEFAULT_DOMAIN]) * page_size;

    uses->movers = used_bytes < BASE_PAGE_BYTES / 2 ? uses->reused : 0;
    uses->used = uses->reused = 0;
    uses->window_end = now + max_u64(WINDOW_USES * heap_bytes / block_bytes, CLOCK_BATCH);
}

static bool should_move(enum heap_kind heap, void *block)
{
    uint64_t bit = UINT64_C(1) << (uintptr_t)block % BASE_PAGE_BYTES / DEAD_MIN_BYTES;
    struct page_uses *uses = page_table_find(&records, block, sizeof(*uses));
    uint64_t now = tick();

    /* The policy learns of the use too, and so needs no fault to tell the pages apart. */
    samples_add(block, 1);
    if (!uses || now >= uses->window_end) {
        size_t block_bytes = bins_block_bytes(heap, block);

        /* A larger block is half of its page by itself. */
        if (block_bytes < DEAD_MIN_BYTES || block_bytes >= BASE_PAGE_BYTES / 2)
            return false;
        uses = page_table_make(&records, block, sizeof(*uses));
        if (!uses)
            return false;
        end_window(uses, block_bytes, now);
    }
    if (!(uses->used & bit))
        uses->used |= bit;
    else if (!(uses->reused & bit))
        uses->reused |= bit;
    if (!(uses->movers & bit))
        return false;
    uses->movers &= ~bit;

    /* The old place must stay a dead block, or the next copy would land in it. */
    if (!dead_blocks_have_room(heap, block))
        return false;
    cold_mark_set(block);
    return true;
}

int tier_should_move(const void *ptr)
{
    int saved_errno = errno;
    enum heap_kind heap;
    bool answer = tiering_is_on() && find_heap(ptr, &heap) && should_move(heap, (void *)ptr);

    errno = saved_errno;
    return answer;
}
