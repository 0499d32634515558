/* The calls of tier.h that act on ranges, settings and counters. The heap has the rest. */
#include <errno.h>
#include <limits.h>
#include <sys/mman.h>

#include <tier.h>

#include "background/dictionary.h"
#include "background/loop.h"
#include "control/status.h"
#include "engine/engine.h"
#include "engine/registration.h"
#include "engine/vmas.h"
#include "move/backpressure.h"
#include "move/chunk_state.h"
#include "move/mover.h"
#include "move/residency.h"
#include "os/sys.h"
#include "os/thread.h"
#include "runtime/configure.h"
#include "settings/config.h"
#include "space/directory.h"
#include "vm/ranges.h"
#include "vm/vm.h"

/* A page that is written during each of this many attempts is written without pause. */
#define MOVE_ROUNDS 4

void *tier_map(size_t length)
{
    /* On a chunk's boundary, large mappings get huge pages and share no chunk. */
    long start = length >= sys_page_bytes() * CHUNK_PAGES
                     ? vm_map_aligned(length, 1, DEFAULT_DOMAIN)
                     : vm_map(NULL, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1,
                              0, DEFAULT_DOMAIN);

    if (!sys_failed(start))
        return (void *)start;
    errno = (int)-start;
    return NULL;
}

/* Runs `function` guarded, on the whole pages that the range overlaps. */
static int on_pages(long (*function)(const struct call *), const void *addr, size_t length,
                    long arg)
{
    uintptr_t start = cpu_untag(addr);

    if (length >= ADDRESS_END || !mappings_contain(start))
        return -EINVAL;
    length = length ? align_up(start + length, page_size) - align_down(start, page_size) : 0;
    return (int)guard_call(function,
                           (struct call){.start = align_down(start, page_size), length, {arg}});
}

static bool is_managed(uintptr_t start, uintptr_t end)
{
    for_each_mapping (mapping, start, end)
        if (mapping.flags & MAPPING_PADDING)
            return false;
    return mappings_cover(start, end);
}

static long unmap_pages(const struct call *call)
{
    uintptr_t end = call->start + call->bytes;
    long result;

    map_lock();
    result = call->bytes && is_managed(call->start, end) ? range_unmap(call->start, end) : -EINVAL;
    map_unlock();
    return result;
}

int tier_unmap(void *addr, size_t length)
{
    return on_pages(unmap_pages, addr, length, 0);
}

static bool give_advice(uintptr_t start, uintptr_t end, long advice)
{
    const unsigned all = MAPPING_PINNED | MAPPING_HOT | MAPPING_COLD;

    switch (advice) {
    case TIER_HOT:
        return range_flag(start, end, MAPPING_HOT, MAPPING_COLD);
    case TIER_COLD:
        return range_flag(start, end, MAPPING_COLD, MAPPING_HOT);
    case TIER_PIN:
        return range_pin(start, end, MAPPING_PINNED);
    case TIER_WILLNEED:
        if (!range_flag(start, end, 0, MAPPING_COLD))
            return false;
        background_fetch(start, end);
        return true;
    default:
        return range_flag(start, end, 0, all);
    }
}

static long advise_pages(const struct call *call)
{
    uintptr_t end = call->start + call->bytes;
    long result = -EINVAL;

    map_lock();
    if (is_managed(call->start, end))
        result = !call->bytes || give_advice(call->start, end, call->arg[0]) ? 0 : -ENOMEM;
    map_unlock();
    return result;
}

int tier_advise(void *addr, size_t length, int advice)
{
    int result = advice < TIER_NORMAL || advice > TIER_PIN
                     ? -EINVAL
                     : on_pages(advise_pages, addr, length, advice);

    if (!result && (advice == TIER_HOT || advice == TIER_COLD))
        background_start();
    return result;
}

static struct pageset outside(struct run run, unsigned tier)
{
    struct pageset pages = run_pages(run);

    pages = chunk_select(run.chunk, &pages, IS_IN_USE);
    for_each_page (page, &pages)
        if (page_tier(run.chunk, page) == tier)
            pageset_remove(&pages, page);
    return pages;
}

/* Returns how many pages stayed behind. */
static unsigned move_run(struct mover *mover, struct run run, unsigned tier)
{
    struct chunk *chunk = run.chunk;
    struct pageset pages = outside(run, tier);

    for (unsigned round = 0; round < MOVE_ROUNDS && !pageset_is_empty(&pages); round++) {
        if (mover_move(mover, chunk, &pages, tier, MOVE_ASKED).full)
            break;
        chunk_claim_locked(chunk);
        pages = outside(run, tier);
        pages = pageset_without(&pages, &chunk->pinned);
        if (tier_is_compressed(tier))
            pages = pageset_without(&pages, &move_state(chunk)->incompressible.pages);
        chunk_unclaim_locked(chunk);
    }
    pages = run_pages(run);
    if (tier_is_compressed(tier)) {
        chunk_claim_locked(chunk);
        engine_try(drop_placeholders, run);
        chunk_unclaim_locked(chunk);
    } else {
        mover_unwatch(chunk, &pages);
    }
    pages = outside(run, tier);
    return pageset_count(&pages);
}

static long move_pages(const struct call *call)
{
    const unsigned tier = (unsigned)call->arg[0];
    const uintptr_t end = call->start + call->bytes;
    struct mover mover = {0};
    uint64_t stayed = 0;
    bool managed, merged = false;

    map_lock();
    managed = is_managed(call->start, end);
    if (managed)
        residency_scan_range(call->start, end, SIZE_MAX);
    for_each_mapping (mapping, call->start, end)
        if (tier && !mapping_is_tierable(&mapping))
            stayed += (mapping.end - mapping.start) / page_size;
    map_unlock();
    if (!managed)
        return -EINVAL;
    background_start();
    background_await(EVENT_FOREVER);
    if (tier_is_compressed(tier) && tiering_is_on())
        dictionary_refresh();
    for (uintptr_t at = call->start; at < end;) {
        struct chunk *chunk;

        if (!merged && vmas_supply() != VMAS_AMPLE) {
            map_lock();
            registration_merge_sparse();
            map_unlock();
            merged = true;
        }
        chunks_read_lock();
        chunk = chunk_next(at, end);
        if (chunk)
            stayed += move_run(&mover, run_within(chunk, at, end), tier);
        at = chunk ? chunk->start + chunk_size : end;
        chunks_read_unlock();
    }
    mover_finish(&mover);
    if (domain_excess_pages(&domains[DEFAULT_DOMAIN]))
        event_signal(&background_wanted);
    return (long)min_u64(stayed, INT_MAX);
}

int tier_move(void *addr, size_t length, int tier)
{
    if (tier < 0 || (unsigned)tier >= tiers.count)
        return -EINVAL;
    return on_pages(move_pages, addr, length, tier);
}

static long locate_page(const struct call *call)
{
    struct chunk *chunk;
    long tier = 0;

    chunks_read_lock();
    chunk = chunk_find(call->start);
    if (chunk)
        tier = page_tier(chunk, page_index(call->start));
    chunks_read_unlock();
    return tier;
}

int tier_where(const void *addr)
{
    return on_pages(locate_page, addr, 1, 0);
}

int tier_set(const char *name, const char *value)
{
    return runtime_set_logged(DEFAULT_DOMAIN, name, value);
}

int tier_stat(const char *name, uint64_t *value)
{
    return status_read(DEFAULT_DOMAIN, name, value);
}
