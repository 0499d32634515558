#include "move/budget.h"

#include "os/sys.h"

#define SLACK_DIVISOR 32
#define MIN_SLACK_PAGES 16
#define MAX_SLACK_PAGES 8192

/*
 * Longer than a batch takes on a loaded machine. No wait is unbounded, since the background thread
 * may be waiting for the caller: for a lock in pthread_create, for instance. Where the OOM killer
 * is the alternative, patience lasts as long as the wait may.
 */
#define PATIENCE_NS (100 * NS_PER_MS)
#define MAX_WAIT_NS (2 * NS_PER_S)

struct event background_wanted;

static struct event progress;

/* One more than the count of `progress` at which a waiter last gave up. */
static atomic_uint stalled_at;

uint64_t budget_excess_pages(const struct domain *domain)
{
    int64_t room = domain_room_pages(domain, 0) - (int64_t)domain->promised_pages;

    return room < 0 ? (uint64_t)-room : 0;
}

uint64_t budget_clean_excess_pages(const struct domain *domain)
{
    uint64_t limit = domain->clean_limit_pages;

    return limit ? excess_u64(domain_clean_pages(domain), limit) : 0;
}

uint64_t budget_slack_pages(const struct domain *domain, unsigned tier)
{
    return min_u64(max_u64(domain->pages[tier] / SLACK_DIVISOR, MIN_SLACK_PAGES), MAX_SLACK_PAGES);
}

static uint64_t excess_pages(const struct domain *domain)
{
    return max_u64(budget_excess_pages(domain), budget_clean_excess_pages(domain));
}

void budget_admit(struct domain *domain, bool many)
{
    uint64_t deadline_ns = 0;

    while (excess_pages(domain) && !domain->reclaim_stuck && tiering_is_on()) {
        unsigned seen = event_read(&progress);
        uint64_t began_ns;

        event_signal(&background_wanted);
        if (excess_pages(domain) <= budget_slack_pages(domain, 0) || world_stopper() ||
            (!many && stalled_at == seen + 1))
            return;
        began_ns = sys_now_ns();
        if (!deadline_ns)
            deadline_ns = began_ns + MAX_WAIT_NS;
        if (began_ns > deadline_ns)
            return;
        event_wait(&progress, seen, PATIENCE_NS);
        if (event_read(&progress) == seen && sys_now_ns() - began_ns >= PATIENCE_NS &&
            ram_room_pages() >= 0) {
            stalled_at = seen + 1;
            return;
        }
    }
}

void budget_progress(void)
{
    event_signal(&progress);
}
