#include "move/backpressure.h"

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

struct event background_wanted;

static struct event progress;

/* One more than the count of `progress` at which a waiter last gave up. */
static atomic_uint stalled_at;

uint64_t domain_excess_pages(const struct domain *domain)
{
    int64_t room = domain_room_pages(domain, 0) - (int64_t)domain->admitted_pages;

    return room < 0 ? (uint64_t)-room : 0;
}

uint64_t domain_slack_pages(const struct domain *domain, unsigned tier)
{
    return min_u64(max_u64(domain->pages[tier] / SLACK_DIVISOR, MIN_SLACK_PAGES), MAX_SLACK_PAGES);
}

bool backpressure_admit(struct domain *domain, bool many)
{
    uint64_t began_ns = 0;
    uint64_t progress_ns = 0;

    while (domain_excess_pages(domain) && !domain->reclaim_stuck && tiering_is_on()) {
        bool dire = ram_room_pages() < (int64_t)domain->admitted_pages;
        unsigned seen = event_read(&progress);
        uint64_t now_ns = sys_now_ns();

        event_signal(&background_wanted);
        if (domain_excess_pages(domain) <= domain_slack_pages(domain, 0) || world_stopper() ||
            (!many && !dire && stalled_at == seen + 1))
            break;
        if (!began_ns)
            began_ns = progress_ns = now_ns;
        if (now_ns - progress_ns >= (dire ? MAX_WAIT_NS : PATIENCE_NS)) {
            stalled_at = seen + 1;
            break;
        }
        if (!dire && now_ns - began_ns >= MAX_WAIT_NS)
            break;
        event_wait(&progress, seen, PATIENCE_NS);
        if (event_read(&progress) != seen)
            progress_ns = sys_now_ns();
    }
    return began_ns;
}

void backpressure_progress(void)
{
    event_signal(&progress);
}
