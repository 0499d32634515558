#include "background/terms.h"

#include <math.h>

#include "background/execute.h"
#include "engine/engine.h"
#include "engine/trial.h"
#include "settings/config.h"

/* Until a fault in the tier has been timed: installing a frame. */
#define INSTALL_NS 3000
/* What CXL memory adds to a cache miss, for where the firmware names no greater latency. */
#define SLOWER_RAM_NS 200
/* A file tier still holds each page's bookkeeping. */
#define LEAST_MEMORY_SHARE 0.005
/* A pool with one in so many of all pooled pages is believed in full. */
#define BELIEVED_DIVISOR 8

static uint32_t access_ns(unsigned number)
{
    static struct {
        uint64_t nodes, extra_ns;
    } known[MAX_TIERS];
    uint64_t nodes = tiers.list[number].nodes;

    if (known[number].nodes != nodes) {
        uint64_t fast_ns = nodes_latency_ns(tiers.fast_nodes);

        known[number].nodes = nodes;
        known[number].extra_ns = fast_ns ? excess_u64(nodes_latency_ns(nodes), fast_ns) : 0;
    }
    return (uint32_t)(number && known[number].extra_ns ? known[number].extra_ns
                                                       : (uint64_t)number * SLOWER_RAM_NS);
}

/*
 * A tier that is not chosen is not measured either, so a few odd pages could rule it out for good.
 * Hence a miss has one cost in all pools, but for its decode, and a pool's own figures count only
 * as far as it holds a share of the pages.
 */
static void describe_pool(struct store *store, struct store_stats *stats, uint32_t *fault_ns)
{
    double pages = 0, timed_pages = 0, sum_ns = 0;

    for (unsigned number = tiers.ram_count; number < tiers.count; number++) {
        uint32_t mean_ns = tiers.list[number].fault_ns;
        struct store_stats other;

        if (tier_is_on_device(number))
            continue;
        store_read_stats(tiers.list[number].store, &other);
        pages += (double)other.objects;
        timed_pages += mean_ns ? (double)other.objects + 1 : 0;
        sum_ns += (double)excess_u64(mean_ns, other.decode_ns) * ((double)other.objects + 1);
    }
    store_doubt_stats(store, stats,
                      fmax(pages - BELIEVED_DIVISOR * (double)stats->objects, 0) / fmax(pages, 1));
    *fault_ns = (uint32_t)fmax(*fault_ns, sum_ns / fmax(timed_pages, 1));
}

struct policy_tier terms_of_tier(const struct domain *domain, unsigned number)
{
    const struct tier *tier = &tiers.list[number];
    struct policy_tier terms = {
        .compressed = tier->store,
        .capacity_pages = CAPACITY_UNLIMITED,
        .used_pages = domain->pages[number],
        .ratio = 1,
        .price = settings_price(&config.settings, &config.topology, tier->nodes),
        .fault_ns = trial_delivery_ns() + INSTALL_NS,
        .move_ns = execute_handling_ns(number),
    };
    int64_t room = ROOM_UNLIMITED;

    if (tier->store) {
        struct store_stats stats;

        store_read_stats(tier->store, &stats);
        if (tier_is_on_device(number))
            terms.fault_ns =
                (uint32_t)max_u64(terms.fault_ns, excess_u64(tier->fault_ns, stats.decode_ns));
        else
            describe_pool(tier->store, &stats, &terms.fault_ns);
        terms.takes_any_page = stats.takes_any_page;
        terms.ratio = 1 / fmax(stats.memory_share, LEAST_MEMORY_SHARE);
        terms.fault_ns += stats.decode_ns;
        terms.move_ns += stats.encode_ns;
        room = (int64_t)min_u64(stats.room_pages, ROOM_UNLIMITED);
    } else {
        terms.fault_ns = tier->fault_ns ? tier->fault_ns : terms.fault_ns;
        terms.access_ns = access_ns(number);
        room = domain_room_pages(domain, number);
    }
    if (room != ROOM_UNLIMITED) {
        room += (int64_t)(terms.used_pages + tier_shadow_pages(number));
        terms.capacity_pages = room > 0 ? (uint64_t)room : 0;
    }
    return terms;
}
