#include "space/mapping.h"

#include <stdatomic.h>
#include <string.h>

#include "os/mem.h"
#include "os/sys.h"

/* The table grows this early, so that a process out of memory can still unmap some. */
#define SPARE_ENTRIES 32

/*
 * Writers have the map lock. mappings_find() has none, and relies on three orders:
 * - A change makes `version` odd before its first store, and even after its last. A reader loads
 *   `version` before and after all else, so one that saw part of a change sees two versions.
 * - A larger table is filled before its address is stored, and the old one is never freed.
 * - That address is stored before the change that needs the room, and a reader loads `count`
 *   before the address. So even a reader that must try again stays inside a table.
 */
static struct mapping *table;
static size_t count, capacity;
static atomic_size_t tierable_bytes;
static atomic_uint version; /* odd during a change */
HOT_DATA static atomic_uintptr_t lowest = UINTPTR_MAX, highest;

bool mappings_reserve(unsigned changes)
{
    size_t needed = count + 2UL * changes; /* a change splits at most two entries */
    size_t wanted = 2 * (needed + SPARE_ENTRIES);
    struct mapping *grown =
        needed + SPARE_ENTRIES > capacity ? mem_alloc(wanted * sizeof(*table)) : NULL;

    if (grown) {
        /* The old table stays, for mappings_contain(). Together they are less than the new one. */
        if (table)
            memcpy(grown, table, count * sizeof(*table));
        cpu_order_stores();
        table = grown;
        capacity = wanted;
    }
    return needed <= capacity;
}

/* The first entry that ends after `addr`. */
RACES_BY_DESIGN static size_t search_in(const struct mapping *entries, size_t high, uintptr_t addr)
{
    size_t low = 0;

    while (low < high) {
        size_t middle = (low + high) / 2;

        if (entries[middle].end <= addr)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static size_t search(uintptr_t addr)
{
    return search_in(table, count, addr);
}

static void begin_change(void)
{
    version++;
    cpu_order_stores();
}

static void end_change(void)
{
    version++;
}

static size_t tierable_size(const struct mapping *mapping)
{
    return mapping_is_tierable(mapping) ? mapping->end - mapping->start : 0;
}

static void insert_at(size_t at, struct mapping mapping)
{
    memmove(table + at + 1, table + at, (count++ - at) * sizeof(*table));
    table[at] = mapping;
}

static void delete_between(size_t first, size_t end)
{
    if (first == end)
        return;
    memmove(table + first, table + end, (count - end) * sizeof(*table));
    count -= end - first;
}

/* Returns the first entry that starts at or after `addr`. */
static size_t split(uintptr_t addr)
{
    size_t at = search(addr);

    if (at == count || table[at].start >= addr)
        return at;
    insert_at(at, table[at]);
    table[at].end = table[at + 1].start = addr;
    return at + 1;
}

/* Joins like neighbours among the entries from `first` to `end`, and those next to them. */
static void merge(size_t first, size_t end)
{
    size_t kept = first ? first - 1 : 0;

    end = min_u64(end + 1, count);
    if (kept >= end)
        return;
    for (size_t at = kept + 1; at < end; at++) {
        if (table[kept].end == table[at].start && table[kept].flags == table[at].flags &&
            table[kept].domain == table[at].domain)
            table[kept].end = table[at].end;
        else
            table[++kept] = table[at];
    }
    delete_between(kept + 1, end);
}

void mappings_remove(uintptr_t start, uintptr_t end)
{
    size_t first, last;

    begin_change();
    first = split(start);
    last = split(end);
    for (size_t at = first; at < last; at++)
        tierable_bytes -= tierable_size(&table[at]);
    delete_between(first, last);
    end_change();
}

void mappings_add(struct mapping mapping)
{
    size_t at = search(mapping.start);

    begin_change();
    insert_at(at, mapping);
    merge(at, at + 1);
    end_change();
    tierable_bytes += tierable_size(&mapping);
    lowest = min_u64(lowest, mapping.start);
    highest = max_u64(highest, mapping.end);
}

void mappings_flag(uintptr_t start, uintptr_t end, unsigned set, unsigned clear)
{
    size_t first, last;

    begin_change();
    first = split(start);
    last = split(end);
    for (size_t at = first; at < last; at++) {
        tierable_bytes -= tierable_size(&table[at]);
        table[at].flags = (uint16_t)((table[at].flags & ~clear) | set);
        tierable_bytes += tierable_size(&table[at]);
    }
    merge(first, last);
    end_change();
}

bool mappings_next(uintptr_t start, uintptr_t end, struct mapping *found)
{
    size_t at = search(start);

    if (start >= end || at == count || table[at].start >= end)
        return false;
    *found = table[at];
    found->start = max_u64(found->start, start);
    found->end = min_u64(found->end, end);
    return true;
}

bool mappings_cover(uintptr_t start, uintptr_t end)
{
    for_each_mapping (mapping, start, end) {
        if (mapping.start != start)
            return false;
        start = mapping.end;
    }
    return start >= end;
}

size_t mappings_tierable_bytes(void)
{
    return tierable_bytes;
}

HOT_CODE bool mappings_may_overlap(uintptr_t start, uintptr_t end)
{
    return start < highest && end > lowest;
}

RACES_BY_DESIGN bool mappings_find(uintptr_t addr, struct mapping *found)
{
    while (mappings_may_overlap(addr, addr + 1)) {
        unsigned before = version;
        size_t known = count, at;
        const struct mapping *entries;
        bool managed;

        cpu_order_loads();
        entries = table;
        cpu_order_loads();
        at = search_in(entries, known, addr);
        managed = at < known && entries[at].start <= addr;
        if (managed)
            *found = entries[at];
        cpu_order_loads();
        if (before % 2 == 0 && before == version)
            return managed;
        sys_certain(SYS_sched_yield);
    }
    return false;
}

bool mappings_contain(uintptr_t addr)
{
    return mappings_find(addr, &(struct mapping){0});
}

HOT_CODE void mappings_clamp(uintptr_t *start, uintptr_t *end)
{
    *start = max_u64(*start, lowest);
    *end = min_u64(*end, highest);
}
