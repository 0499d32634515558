#include "move/backpressure.h"

#include "move/sweep.h"
#include "os/sys.h"

#define SLACK_DIVISOR 32
#define MIN_SLACK_PAGES 16
#define MAX_SLACK_PAGES 8192

/*
 * Waits are bounded, since the background thread may be waiting for the caller: for a lock in
 * pthread_create, for instance. Where the OOM killer is the alternative, only a long stall ends
 * one.
 */
#define PATIENCE_NS (100 * NS_PER_MS)
#define MAX_WAIT_NS (2 * NS_PER_S)

/* A sweep may be this many windows ahead. It may hold a program's lock, so waits are brief. */
#define IN_ORDER_WINDOWS 2.0F
#define SCATTERED_WINDOWS 4.0F
#define SWEEP_PATIENCE_NS (2 * NS_PER_MS)

struct event background_wanted;

static struct event progress;

/* One more than the count of `progress` at which a waiter last gave up. */
static atomic_uint stalled_at;

uint64_t domain_excess_pages(const struct domain *domain)
{
    int64_t room = domain_room_pages(domain, 0) - (int64_t)domain->admitted_pages;

    return room < 0 ? (uint64_t)-room : 0;
}

uint64_t domain_clean_excess_pages(const struct domain *domain)
{
    uint64_t limit = domain->clean_limit_pages;

    return limit ? excess_u64(domain_clean_pages(domain), limit) : 0;
}

uint64_t domain_slack_pages(const struct domain *domain, unsigned tier)
{
    return min_u64(max_u64(domain->pages[tier] / SLACK_DIVISOR, MIN_SLACK_PAGES), MAX_SLACK_PAGES);
}

static uint64_t excess_pages(const struct domain *domain)
{
    return max_u64(domain_excess_pages(domain), domain_clean_excess_pages(domain));
}

void backpressure_admit(struct domain *domain, bool many)
{
    uint64_t began_ns = 0;
    uint64_t progress_ns = 0;

    while (excess_pages(domain) && !domain->reclaim_stuck && tiering_is_on()) {
        bool dire = ram_room_pages() < (int64_t)domain->admitted_pages;
        unsigned seen = event_read(&progress);
        uint64_t now_ns = sys_now_ns();

        event_signal(&background_wanted);
        if (excess_pages(domain) <= domain_slack_pages(domain, 0) || world_stopper() ||
            (!many && !dire && stalled_at == seen + 1))
            return;
        if (!began_ns)
            began_ns = progress_ns = now_ns;
        if (now_ns - progress_ns >= (dire ? MAX_WAIT_NS : PATIENCE_NS)) {
            stalled_at = seen + 1;
            return;
        }
        if (!dire && now_ns - began_ns >= MAX_WAIT_NS)
            return;
        event_wait(&progress, seen, PATIENCE_NS);
        if (event_read(&progress) != seen)
            progress_ns = sys_now_ns();
    }
}

void backpressure_pace_sweep(struct domain *domain, bool in_order)
{
    uint64_t began_ns = 0;

    for (unsigned seen = event_read(&progress); sweep_window_fill(domain) >= 1;
         seen = event_read(&progress)) {
        event_signal(&background_wanted);
        began_ns = began_ns ? began_ns : sys_now_ns();
        if (sweep_window_fill(domain) < (in_order ? IN_ORDER_WINDOWS : SCATTERED_WINDOWS) ||
            world_stopper() || !tiering_is_on() || sys_now_ns() - began_ns >= SWEEP_PATIENCE_NS)
            return;
        event_wait(&progress, seen, SWEEP_PATIENCE_NS);
    }
}

void backpressure_progress(void)
{
    event_signal(&progress);
}
