#include "store/arena.h"

#include <string.h>

#include "os/mem.h"
#include "os/numa.h"
#include "os/sys.h"

/* Values of `page_users`. Above these, each object that overlaps the page adds one. */
enum {
    PAGE_ABSENT,
    PAGE_IDLE
};

static uint64_t extent_bytes(unsigned extent)
{
    return UINT64_C(1) << (ARENA_FIRST_EXTENT_BITS + extent);
}

static uint64_t extent_start(unsigned extent)
{
    return extent_bytes(extent) - extent_bytes(0);
}

static unsigned extent_at(uint64_t offset)
{
    return 63 - (unsigned)__builtin_clzll((offset >> ARENA_FIRST_EXTENT_BITS) + 1);
}

static size_t descriptors_bytes(const struct arena *arena, unsigned extent)
{
    return extent_bytes(extent) / arena->span_bytes * arena->descriptor_bytes;
}

static size_t side_bytes(const struct arena *arena, unsigned extent)
{
    return descriptors_bytes(arena, extent) + extent_bytes(extent) / sys_page_bytes();
}

static int64_t span_side_bytes(const struct arena *arena)
{
    return (int64_t)(arena->descriptor_bytes + arena->span_bytes / sys_page_bytes());
}

static bool map_extent(struct arena *arena, unsigned extent)
{
    char *pages = mem_map(extent_bytes(extent));
    char *side = pages ? mem_map(side_bytes(arena, extent)) : NULL;

    if (!side) {
        if (pages)
            mem_unmap(pages, extent_bytes(extent));
        return false;
    }
    if (arena->nodes)
        nodes_prefer_range(pages, extent_bytes(extent), arena->nodes);
    arena->extents[extent] =
        (struct extent){pages, side, (uint8_t *)side + descriptors_bytes(arena, extent)};
    return true;
}

void arena_destroy(struct arena *arena)
{
    for (unsigned extent = 0; extent < ARENA_EXTENTS && arena->extents[extent].pages; extent++) {
        mem_unmap(arena->extents[extent].pages, extent_bytes(extent));
        mem_unmap(arena->extents[extent].descriptors, side_bytes(arena, extent));
    }
    mem_count_metadata(-span_side_bytes(arena) * arena->last_span);
}

void *arena_address(const struct arena *arena, uint64_t offset)
{
    unsigned extent = extent_at(offset);

    return arena->extents[extent].pages + (offset - extent_start(extent));
}

void *arena_descriptor(const struct arena *arena, uint32_t span)
{
    uint64_t offset = arena_span_offset(arena, span);
    unsigned extent = extent_at(offset);
    uint64_t index = (offset - extent_start(extent)) / arena->span_bytes;

    return arena->extents[extent].descriptors + index * arena->descriptor_bytes;
}

static struct span_links *links(const struct arena *arena, uint32_t span)
{
    return arena_descriptor(arena, span);
}

void span_list_add(struct arena *arena, uint32_t *list, uint32_t span)
{
    *links(arena, span) = (struct span_links){.next = *list};
    if (*list != NO_SPAN)
        links(arena, *list)->previous = span;
    *list = span;
}

void span_list_remove(struct arena *arena, uint32_t *list, uint32_t span)
{
    struct span_links removed = *links(arena, span);

    if (removed.next != NO_SPAN)
        links(arena, removed.next)->previous = removed.previous;
    if (removed.previous != NO_SPAN)
        links(arena, removed.previous)->next = removed.next;
    else
        *list = removed.next;
    *links(arena, span) = (struct span_links){0};
}

uint32_t arena_take_span(struct arena *arena)
{
    uint32_t span = arena->free_spans;
    unsigned extent;

    if (span != NO_SPAN) {
        span_list_remove(arena, &arena->free_spans, span);
        return span;
    }
    extent = extent_at(arena_span_offset(arena, arena->last_span + 1));
    if (extent == ARENA_EXTENTS || (!arena->extents[extent].pages && !map_extent(arena, extent)))
        return NO_SPAN;
    mem_count_metadata(span_side_bytes(arena));
    return ++arena->last_span;
}

void arena_return_span(struct arena *arena, uint32_t span)
{
    memset(arena_descriptor(arena, span), 0, arena->descriptor_bytes);
    span_list_add(arena, &arena->free_spans, span);
}

/* A span lies in one extent, so the counts for its other pages are next to this one. */
static uint8_t *users_at(const struct arena *arena, uint64_t offset)
{
    unsigned extent = extent_at(offset);

    return arena->extents[extent].page_users + (offset - extent_start(extent)) / sys_page_bytes();
}

static size_t pages_overlapped(uint64_t offset, size_t bytes)
{
    size_t page_bytes = sys_page_bytes();

    return (align_up(offset + bytes, page_bytes) - align_down(offset, page_bytes)) / page_bytes;
}

/* Discards the whole run of idle pages around this one, if it is still idle. */
static void discard_around(struct arena *arena, uint64_t offset)
{
    size_t page_bytes = sys_page_bytes();
    unsigned number = extent_at(offset);
    const struct extent *extent = &arena->extents[number];
    size_t first = (offset - extent_start(number)) / page_bytes;
    size_t end = first + 1;

    if (extent->page_users[first] != PAGE_IDLE)
        return;
    while (first > 0 && extent->page_users[first - 1] == PAGE_IDLE)
        first--;
    while (end < extent_bytes(number) / page_bytes && extent->page_users[end] == PAGE_IDLE)
        end++;
    /* Frames that the kernel will not take, as after mlockall(), stay counted and get reused. */
    if (mem_discard(extent->pages + first * page_bytes, (end - first) * page_bytes) < 0)
        return;
    memset(extent->page_users + first, PAGE_ABSENT, end - first);
    arena->resident_bytes -= (end - first) * page_bytes;
}

void arena_trim(struct arena *arena)
{
    while (arena->idle_count)
        discard_around(arena, (uint64_t)arena->idle_pages[--arena->idle_count] * sys_page_bytes());
}

static bool fits(const struct arena *arena, const uint8_t *users, size_t pages)
{
    uint64_t bytes = arena->resident_bytes;

    for (size_t i = 0; i < pages; i++)
        if (users[i] == PAGE_ABSENT)
            bytes += sys_page_bytes();
    return bytes <= arena->limit_bytes;
}

bool arena_occupy(struct arena *arena, uint64_t offset, size_t bytes)
{
    uint8_t *users = users_at(arena, offset);
    size_t pages = pages_overlapped(offset, bytes);

    if (arena->limit_bytes && !fits(arena, users, pages)) {
        arena_trim(arena);
        if (!fits(arena, users, pages))
            return false;
    }
    for (size_t i = 0; i < pages; i++) {
        if (users[i] == PAGE_ABSENT) {
            users[i] = PAGE_IDLE;
            arena->resident_bytes += sys_page_bytes();
        }
        if (users[i]++ == PAGE_IDLE)
            arena->used_bytes += sys_page_bytes();
    }
    return true;
}

void arena_vacate(struct arena *arena, uint64_t offset, size_t bytes)
{
    uint8_t *users = users_at(arena, offset);
    size_t pages = pages_overlapped(offset, bytes);

    for (size_t i = 0; i < pages; i++) {
        if (--users[i] != PAGE_IDLE)
            continue;
        arena->used_bytes -= sys_page_bytes();
        arena->idle_pages[arena->idle_count++] = (uint32_t)(offset / sys_page_bytes() + i);
        if (arena->idle_count == ARENA_IDLE_PAGES)
            arena_trim(arena);
    }
}
