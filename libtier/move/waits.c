#include "move/waits.h"

#include "move/chunk_state.h"
#include "os/sys.h"
#include "track/rate.h"

/*
 * A stamp holds two clocks in units of about a microsecond: the time, and what the domain has lost
 * to faults. They wrap after more than an hour, which is longer than any wait that is looked at.
 */
#define TICK_SHIFT 10

static uint64_t stamp(const struct chunk *chunk, uint64_t now_ns)
{
    return now_ns >> TICK_SHIFT << 32 | (uint32_t)(chunk->domain->counters.lost_ns >> TICK_SHIFT);
}

/* A page without a compressed copy has no other use for its handle. */
static bool keeps_own_stamp(const struct chunk *chunk, unsigned page)
{
    return page_state(chunk, page) == PAGE_WATCHED &&
           !tier_is_compressed(page_copy_tier(chunk, page));
}

void waits_begin(struct chunk *chunk)
{
    move_state(chunk)->hidden_stamp = stamp(chunk, sys_now_ns());
}

void waits_begin_run(struct run run)
{
    uint64_t now = stamp(run.chunk, sys_now_ns());

    for (unsigned page = run.first; page < run_end(run); page++)
        if (keeps_own_stamp(run.chunk, page))
            run.chunk->handles[page] = now;
}

uint8_t waits_end(const struct chunk *chunk, unsigned page, uint64_t now_ns)
{
    uint64_t then =
        keeps_own_stamp(chunk, page) ? chunk->handles[page] : move_state(chunk)->hidden_stamp;
    uint64_t now = stamp(chunk, now_ns);
    uint32_t ticks = (uint32_t)(now >> 32) - (uint32_t)(then >> 32);
    uint32_t lost_ticks = (uint32_t)now - (uint32_t)then;

    /* The fault began while the page was being hidden, before it got its stamp. */
    if (-ticks < NS_PER_S >> TICK_SHIFT)
        ticks = 0;
    /* The loss is that of all threads, and only this one's held the access up. */
    return rate_wait_code(max_u64(excess_u64(ticks, lost_ticks), ticks / 8) << TICK_SHIFT);
}
