/* Charges the program for the accesses that a model of the cache lets through to a slow tier. */
#include "slow_memory/device.h"
#include "slow_memory/slow_memory.h"
#include "space/directory.h"

/* The data is a sixty-fourth of the papers', and so is this last-level cache. */
#define CACHE_BYTES MIB
#define WAYS 8
#define SETS ((CACHE_BYTES >> SLOW_PAGE_SHIFT) / WAYS)

/* A prefetcher follows so many streams, and hides their latency. */
#define STREAMS 8

#define DIRTY 1

/* Twice the page's number, plus DIRTY. The most recently used way comes first. */
static _Atomic uintptr_t cache[SETS][WAYS];
static _Atomic uintptr_t streams[STREAMS];
static atomic_uint next_stream;

#define get(place) atomic_load_explicit(&(place), memory_order_relaxed)
#define set(place, value) atomic_store_explicit(&(place), value, memory_order_relaxed)

/* Returns the entry that the page's line had, or 0 after a miss. */
static uintptr_t look_up(uintptr_t page, bool write)
{
    _Atomic uintptr_t *ways = cache[(page * UINT64_C(0x9e3779b97f4a7c15) >> 40) % SETS];
    uintptr_t found;
    unsigned way = 0;

    while (way < WAYS - 1 && get(ways[way]) / 2 != page)
        way++;
    found = get(ways[way]) / 2 == page ? get(ways[way]) : 0;
    for (; way > 0; way--)
        set(ways[way], get(ways[way - 1]));
    set(ways[0], 2 * page | (found & DIRTY) | write);
    return found;
}

static bool continues_stream(uintptr_t page)
{
    for (unsigned at = 0; at < STREAMS; at++) {
        if (get(streams[at]) + 1 == page) {
            set(streams[at], page);
            return true;
        }
    }
    set(next_stream, get(next_stream) + 1);
    set(streams[get(next_stream) % STREAMS], page);
    return false;
}

static void count(_Atomic uint64_t *counter)
{
    set(*counter, get(*counter) + 1);
}

/* The program is using the page, so its chunk stays allocated. */
static void touch_line(uintptr_t page, bool write, bool overwrites, uint64_t sharers)
{
    uintptr_t addr = page << SLOW_PAGE_SHIFT, entry;
    const struct chunk *chunk = addr < ADDRESS_END ? chunk_find(addr) : NULL;
    uint64_t latency_ns;
    bool is_slow;

    if (!chunk)
        return;
    entry = look_up(page, write);
    if (entry && (!write || (entry & DIRTY)))
        return;
    is_slow = device_holds(page_tier(chunk, page_index(addr))) &&
              !tier_is_compressed(page_tier(chunk, page_index(addr)));
    latency_ns =
        entry || continues_stream(page) ? 0 : device->latency_ns * SLOW_PAGE_LINES / sharers;
    count(&device->misses);
    if (!is_slow)
        return;
    count(&device->slow_misses);
    if (!entry && write && !overwrites)
        device_transfer(false, 0);
    device_transfer(write, latency_ns);
}

/* Only the first line of a range waits for the latency. A line is written back once per miss. */
void slow_memory_touch(const void *start, size_t bytes, bool write, unsigned in_flight)
{
    uintptr_t first = (uintptr_t)start >> SLOW_LINE_SHIFT;
    uintptr_t last = ((uintptr_t)start + bytes - 1) >> SLOW_LINE_SHIFT;

    if (!device || !bytes)
        return;
    for (uintptr_t page = first / SLOW_PAGE_LINES; page <= last / SLOW_PAGE_LINES; page++)
        if (slow_followed_line(page) >= first && slow_followed_line(page) <= last)
            touch_line(page, write, first < last, (last - first + 1) * in_flight);
}
