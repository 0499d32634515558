/*
 * Size classes. A span holds slots of one class, end to end and across page boundaries:
 *
 *     | page       | page       | page       | never touched ...
 *     | slot 0 | slot 1 | slot 2 | slot 3 |
 *
 * The lowest free slot is taken first, so a class with few objects touches few pages.
 *
 * To compact, the fullest spans of each class are given as many slots to keep as the class has
 * objects, and the others none. An object outside the kept slots is misplaced, and since nothing
 * is placed outside them, placing it afresh fills a hole.
 */
#include <errno.h>

#include "os/sys.h"
#include "store/pool.h"

/* Address space only: each class uses the number of pages that leaves it the least over. */
#define SPAN_PAGES 16
#define MAX_SLOTS 256

/*
 * Sizes count in grains. Classes are one grain apart up to a quarter of a page, two up to a half,
 * and four above. Rounding then wastes about 1%, and more classes would lose more in part-filled
 * pages than they gain.
 */
#define GRAINS_PER_PAGE 256
#define MIN_GRAINS 2 /* keeps to the arena's limit of objects on one page */

/* Compaction visits every handle, so it must free this many pages, and this share of the pool. */
#define COMPACT_MIN_PAGES 16
#define COMPACT_MIN_PERCENT 4

struct span {
    struct span_links links;
    uint64_t taken[MAX_SLOTS / 64];
    uint16_t grains;
    uint16_t objects;
    uint16_t kept_slots; /* all of them, except during compaction */
    bool is_open;
};

struct size_class {
    uint64_t objects;
    uint32_t open_spans; /* those with a free slot among the kept ones */
    uint16_t slots;      /* in each span */
};

struct class_pool {
    struct pool pool;
    bool compacting;
    struct size_class classes[GRAINS_PER_PAGE]; /* by grains */
};

static size_t grain_bytes(void)
{
    return sys_page_bytes() / GRAINS_PER_PAGE;
}

static unsigned grains_for(size_t bytes)
{
    size_t grains = max_u64(MIN_GRAINS, align_up(bytes, grain_bytes()) / grain_bytes());

    if (grains <= GRAINS_PER_PAGE / 4)
        return (unsigned)grains;
    return (unsigned)align_up(grains, grains <= GRAINS_PER_PAGE / 2 ? 2 : 4);
}

static size_t slot_bytes(size_t bytes)
{
    return grains_for(bytes) * grain_bytes();
}

static uint64_t pages_for(uint64_t slots, unsigned grains)
{
    return align_up(slots * grains, GRAINS_PER_PAGE) / GRAINS_PER_PAGE;
}

/* The most slots for each page; of equals, the longest span, since each needs a descriptor. */
static uint16_t best_slots(unsigned grains)
{
    uint64_t best = 1;

    for (uint64_t slots = 2; slots <= MAX_SLOTS && pages_for(slots, grains) <= SPAN_PAGES; slots++)
        if (slots * pages_for(best, grains) >= best * pages_for(slots, grains))
            best = slots;
    return (uint16_t)best;
}

static struct span *span_of(struct class_pool *pool, uint32_t number)
{
    return arena_descriptor(&pool->pool.arena, number);
}

static unsigned slot_at(const struct pool *pool, const struct span *span, uint64_t offset)
{
    return (unsigned)(offset % pool->arena.span_bytes / (span->grains * grain_bytes()));
}

static unsigned lowest_free_slot(const struct span *span)
{
    for (unsigned word = 0; word < ARRAY_SIZE(span->taken); word++)
        if (~span->taken[word])
            return word * 64 + (unsigned)__builtin_ctzll(~span->taken[word]);
    return MAX_SLOTS;
}

static void relist(struct class_pool *pool, uint32_t number)
{
    struct span *span = span_of(pool, number);
    uint32_t *list = &pool->classes[span->grains].open_spans;
    bool is_open = span->objects && lowest_free_slot(span) < span->kept_slots;

    if (is_open && !span->is_open)
        span_list_add(&pool->pool.arena, list, number);
    else if (!is_open && span->is_open)
        span_list_remove(&pool->pool.arena, list, number);
    span->is_open = is_open;
}

static int64_t place(struct pool *base, size_t bytes)
{
    struct class_pool *pool = (struct class_pool *)base;
    unsigned grains = grains_for(bytes);
    struct size_class *class = &pool->classes[grains];
    uint32_t number = class->open_spans ? class->open_spans : arena_take_span(&base->arena);
    struct span *span;
    unsigned slot;

    if (number == NO_SPAN)
        return -ENOMEM;
    if (!class->slots)
        class->slots = best_slots(grains);
    span = span_of(pool, number);
    if (!span->objects) {
        span->grains = (uint16_t)grains;
        span->kept_slots = class->slots;
    }
    slot = lowest_free_slot(span);
    span->taken[slot / 64] |= UINT64_C(1) << slot % 64;
    span->objects++;
    class->objects++;
    relist(pool, number);
    return (int64_t)(arena_span_offset(&base->arena, number) + grain_bytes() * grains * slot);
}

static void remove_object(struct pool *base, uint64_t offset, size_t bytes)
{
    struct class_pool *pool = (struct class_pool *)base;
    uint32_t number = arena_span_at(&base->arena, offset);
    struct span *span = span_of(pool, number);
    unsigned slot = slot_at(base, span, offset);

    span->taken[slot / 64] &= ~(UINT64_C(1) << slot % 64);
    span->objects--;
    pool->classes[grains_for(bytes)].objects--;
    relist(pool, number);
    if (!span->objects)
        arena_return_span(&base->arena, number);
}

static uint64_t pages_when_compact(const struct class_pool *pool)
{
    uint64_t pages = 0;

    for (unsigned grains = 0; grains < GRAINS_PER_PAGE; grains++) {
        const struct size_class *class = &pool->classes[grains];

        if (class->objects)
            pages += class->objects / class->slots * pages_for(class->slots, grains) +
                     pages_for(class->objects % class->slots, grains);
    }
    return pages;
}

/* Full spans are on no list, and stay as they are. */
static void choose_kept_slots(struct class_pool *pool, struct size_class *class)
{
    uint32_t spans_by_objects[MAX_SLOTS] = {NO_SPAN};
    struct arena *arena = &pool->pool.arena;
    uint64_t objects = 0;
    uint32_t number;

    while ((number = class->open_spans) != NO_SPAN) {
        struct span *span = span_of(pool, number);

        span_list_remove(arena, &class->open_spans, number);
        span_list_add(arena, &spans_by_objects[span->objects], number);
        span->is_open = false;
        objects += span->objects;
    }
    for (unsigned fill = class->slots; fill-- > 0;) {
        while ((number = spans_by_objects[fill]) != NO_SPAN) {
            struct span *span = span_of(pool, number);

            span_list_remove(arena, &spans_by_objects[fill], number);
            span->kept_slots = (uint16_t)min_u64(objects, class->slots);
            objects -= span->kept_slots;
            relist(pool, number);
        }
    }
}

static void compact_end(struct pool *base)
{
    struct class_pool *pool = (struct class_pool *)base;

    for (uint32_t number = 1; pool->compacting && number <= base->arena.last_span; number++) {
        struct span *span = span_of(pool, number);

        if (span->objects) {
            span->kept_slots = pool->classes[span->grains].slots;
            relist(pool, number);
        }
    }
    pool->compacting = false;
}

static bool compact_begin(struct pool *base)
{
    struct class_pool *pool = (struct class_pool *)base;
    uint64_t pages = base->arena.used_bytes / sys_page_bytes();
    uint64_t gain_pages = excess_u64(pages, pages_when_compact(pool));

    compact_end(base);
    if (gain_pages < COMPACT_MIN_PAGES || gain_pages * 100 < pages * COMPACT_MIN_PERCENT)
        return false;
    for (unsigned grains = 0; grains < GRAINS_PER_PAGE; grains++)
        choose_kept_slots(pool, &pool->classes[grains]);
    pool->compacting = true;
    return true;
}

static bool is_misplaced(struct pool *base, uint64_t offset)
{
    const struct span *span = arena_descriptor(&base->arena, arena_span_at(&base->arena, offset));

    return slot_at(base, span, offset) >= span->kept_slots;
}

const struct pool_type pool_zsmalloc = {
    .name = "zsmalloc",
    .pool_bytes = sizeof(struct class_pool),
    .descriptor_bytes = sizeof(struct span),
    .span_pages = SPAN_PAGES,
    .max_object_eighths = 7,
    .slot_bytes = slot_bytes,
    .cost_bytes = slot_bytes,
    .place = place,
    .remove = remove_object,
    .compact_begin = compact_begin,
    .is_misplaced = is_misplaced,
    .compact_end = compact_end,
};
