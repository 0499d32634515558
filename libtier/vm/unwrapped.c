#include "vm/unwrapped.h"

#include "engine/uffd/echoes.h"
#include "engine/userfault.h"
#include "move/restore.h"
#include "space/directory.h"
#include "vm/ranges.h"

static void discarded(uintptr_t start, uintptr_t end)
{
    for_each_chunk (chunk, start, end) {
        struct run run = run_within(chunk, start, end);
        struct pageset pages = run_pages(run);

        chunk_lock_both(chunk);
        /* A page of our own may lie in the same 2 MiB as the program's. */
        pages = chunk_select(chunk, &pages, IS_MANAGED);
        if (!pageset_is_empty(&pages))
            events_note_discard(chunk->start);
        run_discarded(run);
        chunk_unlock_both(chunk);
    }
}

/* While the event is pending, pages that come back are put at their new address. */
static void moved(struct range_event event)
{
    size_t bytes = event.end - event.start;
    struct mapping mapping;
    bool managed = mappings_next(event.start, event.end, &mapping) &&
                   mapping.end - mapping.start == bytes && mapping_is_tierable(&mapping);

    /* The registration has moved too, and covers whatever the mapping has grown by. */
    echoes_expect_anywhere();
    for_each_chunk (chunk, event.start, event.end) {
        chunk_lock_both(chunk);
        run_open(run_within(chunk, event.start, event.end), WANT_WRITE);
        chunk_unlock_both(chunk);
    }
    range_forget(event.to, event.to + bytes);
    /* The source stays for now. Unless MREMAP_DONTUNMAP was given, its unmap is reported next. */
    discarded(event.start, event.end);
    events_pop();
    if (events_touch(event.to, bytes))
        return;
    userfault_unregister((void *)event.to, bytes);
    if (managed)
        range_add((struct mapping){event.to, event.to + bytes, mapping.flags, mapping.domain});
}

void vm_catch_up(void)
{
    struct range_event event;

    while (userfault_has_events() && events_peek(&event)) {
        if (event.kind == RANGE_MOVED) {
            moved(event);
            continue;
        }
        if (event.kind == RANGE_DISCARDED)
            discarded(event.start, event.end);
        else
            range_forget(event.start, event.end);
        events_pop();
    }
}

/*
 * The parent caught up as the fork began. These are calls that its other threads made since, so the
 * child's one thread cannot know of a new address. It gets the old ones untiered.
 */
void vm_catch_up_in_child(void)
{
    struct range_event event;

    if (!userfault_has_events() || events_reset() < 0)
        return;
    for (; events_peek(&event); events_pop())
        range_forget(event.start, event.end);
}
