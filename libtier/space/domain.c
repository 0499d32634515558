#include "space/domain.h"
#include "policy/policy.h"
#include "settings/config.h"
#include "space/chunk.h"

#include <string.h>

/* One instruction can need several pages at once, and each thread runs its own. */
#define MIN_CAP_PAGES 64

struct tiers tiers;
struct domain domains[MAX_DOMAINS];
atomic_uint domain_count;

uint64_t domain_in_use_pages(const struct domain *domain)
{
    uint64_t pages = 0;

    for (unsigned tier = 0; tier < tiers.count; tier++)
        pages += domain->pages[tier];
    return pages;
}

uint64_t domain_stored_pages(const struct domain *domain)
{
    uint64_t pages = 0;

    for (unsigned tier = tiers.ram_count; tier < tiers.count; tier++)
        pages += domain->pages[tier];
    return pages;
}

uint64_t domain_cap_pages(const struct domain *domain)
{
    uint64_t pages = domain->cap_pages;
    double share = domain->cap_share;

    if (share > 0 && share < 1)
        return max_u64((uint64_t)(share * (double)domain_in_use_pages(domain)), MIN_CAP_PAGES);
    return pages ? max_u64(pages, MIN_CAP_PAGES) : UINT64_MAX;
}

uint64_t tier_shadow_pages(unsigned tier)
{
    uint64_t pages = 0;

    for (unsigned number = 0; number < domain_count; number++)
        pages += domains[number].shadow_pages[tier];
    return pages;
}

uint64_t tier_frames(unsigned tier)
{
    uint64_t frames = tier_shadow_pages(tier);

    for (unsigned number = 0; number < domain_count; number++)
        frames += domains[number].pages[tier];
    return frames;
}

int64_t ram_room_pages(void)
{
    uint64_t limit = tiers.ram_limit_pages;
    int64_t room = (int64_t)limit - (int64_t)tiers.ram_reserved_pages;

    if (limit == UINT64_MAX)
        return ROOM_UNLIMITED;
    for (unsigned tier = 0; tier < tiers.ram_count; tier++)
        room -= (int64_t)tier_frames(tier);
    return room;
}

static int64_t min_room(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

int64_t domain_room_pages(const struct domain *domain, unsigned tier)
{
    uint64_t limit = min_u64(tiers.list[tier].limit_pages, tiers.list[tier].node_limit_pages);
    uint64_t cap = tier == 0 ? domain_cap_pages(domain) : UINT64_MAX;
    int64_t room = tier == 0 ? ram_room_pages() : ROOM_UNLIMITED;

    if (limit != UINT64_MAX)
        room = min_room(room, (int64_t)limit - (int64_t)tier_frames(tier));
    if (cap != UINT64_MAX)
        room = min_room(room, (int64_t)max_u64(cap, domain->immovable_pages + cap / 2) +
                                  (int64_t)(family_is_young() ? domain->kept_pages : 0) -
                                  (int64_t)domain->pages[0]);
    return room;
}

bool domain_is_capped(const struct domain *domain)
{
    return domain_cap_pages(domain) != UINT64_MAX || tiers.list[0].limit_pages != UINT64_MAX ||
           tiers.ram_limit_pages != UINT64_MAX || tiers.fast_nodes_filling;
}

void domain_configure(int domain, const struct settings *settings)
{
    struct domain_config *own = &config.domains[domain];

    own->fast = settings->fast;
    own->policy = settings->policy;
    own->slowdown = settings->slowdown;
    own->alpha = settings->alpha;
    domains[domain].cap_pages = (own->fast.bytes + page_size - 1) / page_size;
    domains[domain].cap_share = own->fast.share;
    domains[domain].adaptive = strcmp(policy_name(own->policy), "static") != 0;
    domains[domain].reclaim_stuck = false;
    if (domain != DEFAULT_DOMAIN)
        return;
    if (settings != &config.settings)
        config.settings = *settings;
    log_set_level(settings->log);
    config.interval_ns = settings->interval_ns;
    tiers.transactional = settings->transactional;
    tiers.shadow = settings->shadow;
}
