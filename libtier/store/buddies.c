#include "store/buddies.h"

#include <errno.h>

#include "os/sys.h"

struct gap {
    unsigned first, cells;
};

static size_t cell_bytes(void)
{
    return sys_page_bytes() / BUDDY_CELLS;
}

static unsigned cells_for(size_t bytes)
{
    return (unsigned)(buddies_slot_bytes(bytes) / cell_bytes());
}

/* No object fills a page, so the shift is defined. */
static uint64_t cell_mask(unsigned first, unsigned cells)
{
    return ((UINT64_C(1) << cells) - 1) << first;
}

size_t buddies_slot_bytes(size_t bytes)
{
    return align_up(bytes, cell_bytes());
}

size_t buddies_cost_bytes(size_t bytes, unsigned max_buddies)
{
    return sys_page_bytes() / min_u64(max_buddies, BUDDY_CELLS / cells_for(bytes));
}

static struct gap widest_gap(uint64_t taken_cells)
{
    struct gap gap = {0};

    /* After n rounds, the bits that are left begin runs of more than n free cells. */
    for (uint64_t starts = ~taken_cells; starts; starts &= starts >> 1) {
        gap.first = (unsigned)__builtin_ctzll(starts);
        gap.cells++;
    }
    return gap;
}

static void relist(struct buddy_pool *pool, uint32_t span, bool has_room)
{
    struct arena *arena = &pool->pool.arena;
    struct buddy_page *page = arena_descriptor(arena, span);

    if (page->listed_gap)
        span_list_remove(arena, &pool->pages_by_gap[page->listed_gap], span);
    page->listed_gap = has_room ? (uint8_t)widest_gap(page->taken_cells).cells : 0;
    if (page->listed_gap)
        span_list_add(arena, &pool->pages_by_gap[page->listed_gap], span);
}

static uint32_t tightest_page(struct buddy_pool *pool, unsigned cells)
{
    for (unsigned gap = cells; gap < BUDDY_CELLS; gap++)
        if (pool->pages_by_gap[gap] != NO_SPAN)
            return pool->pages_by_gap[gap];
    return arena_take_span(&pool->pool.arena);
}

int64_t buddies_place(struct pool *pool, size_t bytes, unsigned max_buddies)
{
    unsigned cells = cells_for(bytes);
    uint32_t span = tightest_page((struct buddy_pool *)pool, cells);
    struct buddy_page *page;
    struct gap gap;
    unsigned first;

    if (span == NO_SPAN)
        return -ENOMEM;
    page = arena_descriptor(&pool->arena, span);
    gap = widest_gap(page->taken_cells);
    first = gap.first > 0 && gap.first + gap.cells == BUDDY_CELLS ? BUDDY_CELLS - cells : gap.first;
    page->taken_cells |= cell_mask(first, cells);
    page->buddies++;
    relist((struct buddy_pool *)pool, span, page->buddies < max_buddies);
    return (int64_t)(arena_span_offset(&pool->arena, span) + first * cell_bytes());
}

void buddies_remove(struct pool *pool, uint64_t offset, size_t bytes)
{
    uint32_t span = arena_span_at(&pool->arena, offset);
    struct buddy_page *page = arena_descriptor(&pool->arena, span);

    page->taken_cells &= ~cell_mask(offset / cell_bytes() % BUDDY_CELLS, cells_for(bytes));
    page->buddies--;
    relist((struct buddy_pool *)pool, span, page->buddies > 0);
    if (!page->buddies)
        arena_return_span(&pool->arena, span);
}
