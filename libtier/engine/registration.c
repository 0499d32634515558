#include "engine/registration.h"

#include "engine/chunk_state.h"
#include "engine/holes.h"
#include "engine/vmas.h"
#include "os/mem.h"
#include "space/directory.h"

/* A mapping with fewer separate registered stretches is not worth its slower first touches. */
#define MIN_ISLANDS 16

/* Stretches of registered chunks that cost VMAs of their own. An estimate between recounts. */
static _Atomic int64_t islands;

static void add_islands(int64_t count)
{
    islands += count;
    vmas_note_extra(2 * count);
}

bool registration_is_whole(struct run run)
{
    struct mapping mapping;

    return mappings_find((uintptr_t)run_start(run), &mapping) &&
           (mapping.flags & MAPPING_REGISTERED) &&
           mapping.end >= (uintptr_t)run_start(run) + run_bytes(run);
}

/* How many more islands there are with the chunk registered than without. */
static int islands_added_by(struct chunk *chunk)
{
    if (chunk->own_vma || registration_is_whole((struct run){chunk, 0, CHUNK_PAGES}))
        return 0;
    return 1 - holes_are_registered_at(chunk->start - chunk_size) -
           holes_are_registered_at(chunk->start + chunk_size);
}

/* An unmap outside registered ranges is not reported, and the kernel may have given us the hole. */
static bool overlaps_private_memory(uintptr_t start, uintptr_t end)
{
    return mem_is_ours(start) || mem_next_boundary(start, end) < end;
}

bool registration_add(struct chunk *chunk)
{
    const struct pageset *registered = &engine_state(chunk)->registered;
    struct pageset missing;
    int added;

    if (pageset_count(registered) >= chunk_count(chunk, IS_MANAGED))
        return holes_register(chunk);
    missing = chunk_select(chunk, NULL, IS_MANAGED);
    missing = pageset_without(&missing, registered);
    for_each_run (run, chunk, &missing)
        if (overlaps_private_memory((uintptr_t)run_start(run),
                                    (uintptr_t)run_start(run) + run_bytes(run)))
            return false;
    added = pageset_is_empty(registered) ? islands_added_by(chunk) : 0;
    if ((added > 0 && vmas_supply() == VMAS_GONE) || !holes_register(chunk))
        return false;
    add_islands(added);
    return true;
}

void registration_release(struct run run)
{
    struct pageset *registered = &engine_state(run.chunk)->registered;
    struct pageset pages = run_pages(run);

    pages = pageset_common(&pages, registered);
    for_each_run (part, run.chunk, &pages) {
        struct pageset kept = run_pages(part);

        if (registration_is_whole(part))
            *registered = pageset_without(registered, &kept);
        else
            holes_release(part);
    }
    if (!pageset_is_empty(&pages) && pageset_is_empty(registered))
        add_islands(-islands_added_by(run.chunk));
}

/* Counts idle chunks too, which will be registered when their pages leave. */
static int64_t count_islands(const struct mapping *mapping, bool only_registered)
{
    int64_t count = 0;

    for_each_chunk (chunk, mapping->start, mapping->end) {
        if (only_registered)
            count += !chunk->own_vma && holes_are_registered_at(chunk->start) &&
                     !holes_are_registered_at(chunk->start - chunk_size);
        else
            count += !chunk_find(chunk->start - chunk_size);
    }
    return count;
}

static bool register_whole(const struct mapping *mapping)
{
    return userfault_register((void *)mapping->start, mapping->end - mapping->start, true) == 0;
}

void registration_merge_sparse(void)
{
    int64_t left = 0;

    if (!engine || !engine->prepare_whole || !tiering_is_on() || !vmas_want_merging())
        return;
    for_each_mapping (mapping, 0, ADDRESS_END) {
        int64_t count;

        if (!mapping_is_tierable(&mapping) || (mapping.flags & MAPPING_REGISTERED))
            continue;
        count = count_islands(&mapping, true);
        if ((count >= MIN_ISLANDS || count_islands(&mapping, false) >= MIN_ISLANDS) &&
            !overlaps_private_memory(mapping.start, mapping.end) && mappings_reserve(1) &&
            engine->prepare_whole(&mapping)) {
            /* Flagged even after a failure, which may have left a part registered. */
            mappings_flag(mapping.start, mapping.end, MAPPING_REGISTERED, 0);
            if (register_whole(&mapping))
                continue;
        }
        left += count;
    }
    add_islands(left - islands);
}

void registration_end_whole(uintptr_t start, uintptr_t end)
{
    for_each_mapping (mapping, start, end) {
        if (!(mapping.flags & MAPPING_REGISTERED))
            continue;
        if (userfault_is_open())
            engine_insist("stop catching faults",
                          userfault_unregister((void *)mapping.start, mapping.end - mapping.start));
        if (mappings_reserve(1))
            mappings_flag(mapping.start, mapping.end, 0, MAPPING_REGISTERED);
        /* A first touch may have registered a chunk since it was released. */
        for_each_chunk (chunk, mapping.start, mapping.end) {
            lock_acquire(&chunk->lock);
            holes_release(run_within(chunk, mapping.start, mapping.end));
            lock_release(&chunk->lock);
        }
    }
}

bool registration_prepare_again(uintptr_t start, uintptr_t end)
{
    bool ready = true;

    for_each_mapping (mapping, start, end)
        if ((mapping.flags & MAPPING_REGISTERED) && engine && engine->prepare_whole)
            ready = engine->prepare_whole(&mapping) && ready;
    return ready;
}

void registration_after_fork(void)
{
    for_each_mapping (mapping, 0, ADDRESS_END)
        if ((mapping.flags & MAPPING_REGISTERED) && engine->prepare_whole(&mapping))
            register_whole(&mapping);
}
