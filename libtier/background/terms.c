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
        terms.takes_any_page = stats.takes_any_page;
        terms.ratio = 1 / fmax(stats.memory_share, LEAST_MEMORY_SHARE);
        terms.fault_ns = (uint32_t)max_u64(tier->fault_ns, terms.fault_ns + stats.decode_ns);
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
