#include "move/residency.h"

#include <string.h>

#include "engine/registration.h"
#include "engine/uffd/events.h"
#include "engine/vmas.h"
#include "move/restore.h"
#include "os/numa.h"
#include "os/sys.h"
#include "space/directory.h"
#include "space/hold_table.h"

/* A shorter run costs more to gate than it can overshoot by. */
#define MIN_GATED_PAGES 16

/* More than one thread can fill between two looks of the background thread. */
#define FRONTIER_CHUNKS 16

#define DISCOVER_BATCH_CHUNKS 32

static bool is_on_node(unsigned tier, int node)
{
    return !tiers.list[tier].nodes || node >= MAX_NODES || (tiers.list[tier].nodes >> node & 1);
}

/* When tier 0's nodes are full, the kernel takes new frames from others. */
static unsigned tier_of_node(int node)
{
    for (unsigned tier = 0; node >= 0 && tier < tiers.ram_count; tier++)
        if (is_on_node(tier, node))
            return tier;
    return 0;
}

static void welcome(struct run run)
{
    int nodes[CHUNK_PAGES];
    bool located = tiers.several_nodes && tiers.ram_count > 1 &&
                   nodes_locate(run_start(run), run.count, nodes) == 0;

    run_open(run, WANT_WRITE);
    for (unsigned at = 0; at < run.count; at++)
        page_set(
            run.chunk, run.first + at,
            (struct page){.state = PAGE_MAPPED, .tier = located ? tier_of_node(nodes[at]) : 0});
    chunk_note_access(run, true);
}

unsigned chunk_recount_strays(struct chunk *chunk, const struct pageset *pages, unsigned tier)
{
    struct pageset mapped = chunk_select(chunk, pages, tiers.bind_mappings ? IS_AT_REST : 0);
    unsigned strays = 0;

    for_each_run (run, chunk, &mapped) {
        int nodes[CHUNK_PAGES];

        if (nodes_locate(run_start(run), run.count, nodes) < 0)
            break;
        for (unsigned at = 0; at < run.count; at++) {
            struct run page = {chunk, run.first + at, 1};

            if (page_tier(chunk, page.first) != tier || nodes[at] < 0 ||
                is_on_node(tier, nodes[at]))
                continue;
            run_open(page, WANT_WRITE);
            page_set(chunk, page.first,
                     (struct page){.state = PAGE_MAPPED, .tier = tier_of_node(nodes[at])});
            strays++;
        }
    }
    return strays;
}

static unsigned count_in(struct chunk *chunk, unsigned states)
{
    struct pageset found = {{0}};
    struct pageset managed;

    if (!chunk_count(chunk, states) || events_discard_may_be_under_way(chunk->start))
        return 0;
    managed = chunk_select(chunk, NULL, IS_MANAGED);
    for_each_run (run, chunk, &managed) {
        unsigned char present[CHUNK_PAGES];

        if (sys(SYS_mincore, run_start(run), run_bytes(run), present) < 0)
            continue;
        for (unsigned at = 0; at < run.count; at++)
            if (present[at] & 1)
                pageset_add(&found, run.first + at);
    }
    found = chunk_select(chunk, &found, states);
    engine_try(exclude_placeholders, chunk, &found);
    for_each_run (run, chunk, &found)
        welcome(run);
    return pageset_count(&found);
}

unsigned chunk_scan_residency(struct chunk *chunk)
{
    unsigned found = count_in(chunk, IS_EMPTY);

    if (chunk->admitted_pages) {
        chunk->domain->admitted_pages -= chunk->admitted_pages;
        chunk->admitted_pages = 0;
    }
    return found;
}

void chunk_gate(struct chunk *chunk)
{
    struct pageset empty;
    bool gated = false;

    if (!tiering_is_on() || chunk_count(chunk, IS_EMPTY) < MIN_GATED_PAGES ||
        events_discard_may_be_under_way(chunk->start))
        return;
    chunk_scan_residency(chunk);
    empty = chunk_select(chunk, NULL, IS_EMPTY);
    empty = pageset_without(&empty, &chunk->pinned);
    holds_exclude(chunk, &empty);
    for_each_run (run, chunk, &empty) {
        struct pageset done;

        if (run.count < MIN_GATED_PAGES || vmas_spare() <= 0)
            continue;
        done = engine->tighten(run, ACCESS_OPEN, ACCESS_ABSENT);
        for_each_run (part, chunk, &done) {
            run_set_state(part, PAGE_GATED);
            gated = true;
        }
    }
    /* A page may have been written just before it was gated. */
    if (gated)
        count_in(chunk, IS_GATED);
}

/* Up to DISCOVER_BATCH_CHUNKS chunks' worth of one mapping. */
static void discover_batch(uintptr_t start, uintptr_t end)
{
    unsigned char present[DISCOVER_BATCH_CHUNKS * CHUNK_PAGES];
    size_t pages = (end - start) / page_size;

    if (sys(SYS_mincore, start, end - start, present) < 0)
        return;
    for (size_t at = 0; at < pages;) {
        const unsigned char *used = memchr(present + at, 1, pages - at);
        uintptr_t addr;

        if (!used)
            return;
        addr = start + (size_t)(used - present) * page_size;
        chunk_obtain(addr);
        at = (align_up(addr + 1, chunk_size) - start) / page_size;
    }
}

static uintptr_t discover(uintptr_t start, uintptr_t end, size_t most_bytes)
{
    for_each_mapping (mapping, start, end) {
        uintptr_t addr = mapping.start;

        while (mapping_is_tierable(&mapping) && addr < mapping.end) {
            uintptr_t stop = min_u64(addr + DISCOVER_BATCH_CHUNKS * chunk_size, mapping.end);
            struct chunk *known = chunk_next(addr, stop);

            if (known && known->start <= addr) {
                addr = known->start + chunk_size;
                continue;
            }
            if (!most_bytes)
                return addr;
            if (known)
                stop = known->start;
            discover_batch(addr, stop);
            most_bytes = excess_u64(most_bytes, stop - addr);
            addr = stop;
        }
    }
    return end;
}

uintptr_t residency_discover(uintptr_t start, uintptr_t end, size_t most_bytes)
{
    uintptr_t reached = discover(start, end, most_bytes);

    registration_merge_sparse();
    return reached;
}

void residency_scan_range(uintptr_t start, uintptr_t end, size_t most_bytes)
{
    residency_discover(start, end, most_bytes);
    for_each_chunk (chunk, start, end) {
        if (!chunk_count(chunk, IS_EMPTY))
            continue;
        lock_acquire(&chunk->lock);
        chunk_scan_residency(chunk);
        lock_release(&chunk->lock);
    }
}

void residency_gate_around(uintptr_t addr)
{
    size_t reach_bytes = FRONTIER_CHUNKS * chunk_size;

    for_each_mapping (mapping, align_down(excess_u64(addr, reach_bytes), chunk_size),
                      align_up(addr + reach_bytes, chunk_size)) {
        if (!mapping_is_tierable(&mapping) || !domain_is_capped(&domains[mapping.domain]) ||
            !tiering_is_on())
            continue;
        for (uintptr_t at = mapping.start; at < mapping.end; at = align_up(at + 1, chunk_size)) {
            struct chunk *chunk = chunk_find(at) ? NULL : chunk_obtain(at);

            if (chunk) {
                lock_acquire(&chunk->lock);
                chunk_gate(chunk);
                lock_release(&chunk->lock);
            }
        }
    }
}
