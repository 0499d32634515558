#include "vm/hold.h"

#include <string.h>

#include "engine/signals/signals.h"
#include "move/fault.h"
#include "move/stop.h"
#include "os/thread.h"
#include "settings/config.h"
#include "space/directory.h"
#include "space/hold_table.h"

static long register_guarded(const struct call *call)
{
    (void)call;
    if (holder_register())
        return true;
    map_lock();
    tiering_stop("out of memory for bookkeeping");
    map_unlock();
    return false;
}

static unsigned depth_of(const struct holder *holder)
{
    return atomic_load_explicit(&holder->depth, memory_order_relaxed);
}

HOT_CODE void hold_begin(struct hold *hold)
{
    struct holder *holder = own_holder;

    *hold = (struct hold){0};
    if (!holder)
        return;
    /* Ranges of a hold at this very address were left by a longjmp, and so were all after them. */
    while (hold->depth < depth_of(holder) && holder->ranges[hold->depth].owner != hold)
        hold->depth++;
    hold_end(hold);
}

HOT_CODE void hold_end(struct hold *hold)
{
    if (own_holder && hold->depth < depth_of(own_holder))
        atomic_store_explicit(&own_holder->depth, hold->depth, memory_order_release);
}

HOT_CODE static void publish(struct holder *holder, const struct hold *hold, uintptr_t start,
                             uintptr_t end)
{
    unsigned depth = depth_of(holder);
    struct hold_entry *range = &holder->ranges[min_u64(depth, HOLD_RANGES - 1)];

    if (depth == HOLD_RANGES) {
        start = min_u64(start, range->start);
        end = max_u64(end, range->end);
    } else {
        /* The slot is taken first, so that a signal handler's hold uses the next. */
        atomic_store_explicit(&holder->depth, depth + 1, memory_order_relaxed);
        atomic_signal_fence(memory_order_seq_cst);
        range->owner = hold;
    }
    atomic_store_explicit(&range->start, start, memory_order_relaxed);
    atomic_exchange(&range->end, end);
    /*
     * We publish and then look at the pages; a mover locks their chunk and then reads the holds.
     * With a full fence between the two steps on both sides, one of us sees the other.
     */
    cpu_order_after_exchange();
}

/*
 * Outside RCU, because a signal handler may longjmp out of here and leave a read lock taken for
 * good. A freed chunk's memory stays mapped, and whatever it then says is right: a chunk is freed
 * only with no page restricted, and our published range keeps those pages so.
 */
RACES_BY_DESIGN __attribute__((noinline)) static bool is_open(uintptr_t start, uintptr_t end,
                                                              unsigned closed)
{
    for (struct chunk *chunk; (chunk = chunk_next_at(&start, end));) {
        uintptr_t stop = min_u64(align_up(start + 1, chunk_size), end);

        if (lock_is_taken(&chunk->lock))
            return false;
        for (unsigned page = page_index(start); page <= page_index(stop - 1); page++)
            if (state_in(page_state(chunk, page), closed))
                return false;
        start = stop;
    }
    return true;
}

static long prefetch_guarded(const struct call *call)
{
    fault_open_buffer(call->start, call->start + call->bytes, (enum want)call->arg[0]);
    return 0;
}

/*
 * A server passes the same few buffers again and again, and looking them up touches three pages of
 * ours. So a thread remembers each range that it has found open, with the epoch of that time, in
 * one word that a signal handler cannot tear. A mover counts the epoch up before it reads the
 * holds. Whoever has published a range and still sees the old epoch is therefore seen by it.
 */
#define LENGTH_BITS 6
#define EPOCH_BITS (64 - (CPU_ADDRESS_BITS - BASE_PAGE_SHIFT) - LENGTH_BITS - 1)

/* 0 for a range that is too long to remember. */
static uint64_t describe(uintptr_t start, uintptr_t end, enum hold_access access)
{
    uint64_t units = ((end - 1) >> BASE_PAGE_SHIFT) - (start >> BASE_PAGE_SHIFT) + 1;

    return units >> LENGTH_BITS ? 0
                                : ((start >> BASE_PAGE_SHIFT) << LENGTH_BITS | units) << 1 | access;
}

HOT_CODE static void open_range(struct holder *holder, uintptr_t start, uintptr_t end,
                                enum hold_access access)
{
    uint64_t range = hold_mode.opens ? describe(start, end, access) : 0;
    uint64_t *slot = &holder->open[range % HOLD_OPEN_RANGES];
    uint64_t epoch = hold_mode.epoch;
    uint64_t entry = range << EPOCH_BITS | epoch % (1 << EPOCH_BITS);

    if (holder->era != epoch >> EPOCH_BITS) {
        memset(holder->open, 0, sizeof(holder->open));
        holder->era = epoch >> EPOCH_BITS;
    }
    if (range && *slot == entry)
        return;
    if (is_open(start, end, access == HOLD_READ ? IS_UNREADABLE : IS_RESTRICTED))
        *slot = entry;
    else
        guard_call(prefetch_guarded, (struct call){.start = start,
                                                   end - start,
                                                   {access == HOLD_READ ? WANT_READ : WANT_WRITE}});
}

/* The fault on a page that was never used maps the zero page. See engine/signals/sigbus.c. */
__attribute__((noinline)) static void touch(uintptr_t start, uintptr_t end)
{
    struct mapping mapping;

    end = min_u64(end, start + HOLD_MOST_USED_BYTES);
    for (uintptr_t at = start; at < end; at = align_up(at + 1, page_size))
        if (mappings_find(at, &mapping) && mapping_is_tierable(&mapping))
            signals_can_read((const void *)at);
}

HOT_CODE void hold_range(struct hold *hold, const void *start, size_t bytes,
                         enum hold_access access)
{
    uintptr_t from = cpu_untag(start);
    uintptr_t end = from + min_u64(bytes, ADDRESS_END);
    bool needed = hold_is_needed() || hold->kind == HOLD_OPEN ||
                  (hold->kind == HOLD_IN_PLACE && access == HOLD_WRITE);

    if (!bytes || !needed || !mappings_may_overlap(from, end))
        return;
    if (!own_holder && !guard_call(register_guarded, (struct call){0}))
        return;
    publish(own_holder, hold, from, end);
    if (hold_mode.opens || hold->kind == HOLD_OPEN)
        open_range(own_holder, from, end, access);
    if (hold_mode.touches)
        touch(from, end);
}

bool hold_is_managed(const void *addr)
{
    return mappings_contain(cpu_untag(addr));
}
