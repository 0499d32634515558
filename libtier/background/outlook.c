#include "background/outlook.h"

#include "move/latency.h"
#include "os/mem.h"
#include "os/sys.h"
#include "space/chunk.h"

/* The last minute is measured from the oldest of these marks. */
#define MARKS 7
#define MARK_GAP_NS (10 * NS_PER_S)

struct mark {
    uint64_t time_ns, cost_ns, faults;
    struct latencies latencies;
};

/* Allocated at the first pass, so that a short program neither carries nor clears it. */
struct record {
    bool has_forecast;
    struct forecast forecast;
    uint64_t cost_ns, budget_ns;
    uint64_t marks_made;
    struct mark marks[MARKS];
};

static struct lock lock ZEROED_IN_CHILD;
static struct record *record ZEROED_IN_CHILD;

static void take_mark(struct mark *mark)
{
    mark->time_ns = sys_now_ns();
    mark->cost_ns = record->cost_ns;
    mark->faults = domains[DEFAULT_DOMAIN].counters.faults;
    latencies_read(&mark->latencies);
}

void outlook_update(const struct forecast *forecast, uint64_t cost_ns, uint64_t budget_ns)
{
    lock_acquire(&lock);
    if (!record)
        record = mem_alloc(sizeof(*record));
    if (record) {
        record->has_forecast = forecast;
        if (forecast)
            record->forecast = *forecast;
        record->cost_ns += cost_ns;
        record->budget_ns += budget_ns;
        if (!record->marks_made ||
            sys_now_ns() - record->marks[(record->marks_made - 1) % MARKS].time_ns >= MARK_GAP_NS)
            take_mark(&record->marks[record->marks_made++ % MARKS]);
    }
    lock_release(&lock);
}

static void describe_last_minute(struct outlook *outlook)
{
    const struct mark *oldest =
        &record->marks[record->marks_made < MARKS ? 0 : record->marks_made % MARKS];
    struct mark now;

    take_mark(&now);
    outlook->cost_ns = record->cost_ns;
    outlook->budget_ns = record->budget_ns;
    for (unsigned bucket = 0; bucket < LATENCY_BUCKETS; bucket++)
        now.latencies.counts[bucket] -= oldest->latencies.counts[bucket];
    outlook->recent_ns = now.time_ns - oldest->time_ns;
    outlook->recent_cost_ns = now.cost_ns - oldest->cost_ns;
    outlook->recent_faults = now.faults - oldest->faults;
    outlook->recent_p50_ns = latencies_percentile_ns(&now.latencies, 0.5);
    outlook->recent_p99_ns = latencies_percentile_ns(&now.latencies, 0.99);
}

void outlook_read(struct outlook *outlook)
{
    *outlook = (struct outlook){0};
    lock_acquire(&lock);
    if (record)
        describe_last_minute(outlook);
    if (record && record->has_forecast) {
        outlook->limit = record->forecast.limit;
        outlook->unjudged_pages =
            min_u64((uint64_t)record->forecast.unjudged_pages, domains[DEFAULT_DOMAIN].pages[0]);
    }
    lock_release(&lock);
}

uint64_t outlook_saved_bytes(double slowdown, bool with_file)
{
    uint64_t bytes = UINT64_MAX;

    lock_acquire(&lock);
    if (record && record->has_forecast)
        bytes = (uint64_t)forecast_saved_pages(&record->forecast, slowdown, with_file) * page_size;
    lock_release(&lock);
    return bytes;
}
