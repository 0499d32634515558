/* Domains: the budget and the counters of a group of chunks. */
#pragma once

#include "settings/settings.h"
#include "space/tiers.h"

struct domain_counters {
    _Atomic uint64_t faults, tier_faults[MAX_TIERS];
    _Atomic uint64_t promotions, demotions, shadow_demotions;
    _Atomic uint64_t tx_commits, tx_aborts;
    _Atomic uint64_t forced_pages;
    _Atomic uint64_t lost_ns;
};

struct domain {
    atomic_bool in_use;

    /* The cap on tier 0: at most one of the two is nonzero. */
    _Atomic uint64_t cap_pages;
    _Atomic double cap_share;

    /* Pinned or incompressible in tier 0. Half of the cap is always left for the other pages. */
    _Atomic uint64_t immovable_pages;

    /* What a young child keeps of its inherited pages. It does not count against the cap. */
    _Atomic uint64_t kept_pages;

    atomic_bool adaptive;          /* its policy is not `static`, so pages may move unasked */
    atomic_bool promotes_in_fault; /* see struct policy_plan */
    atomic_bool spilling;          /* pages were forced out of tier 0 in this epoch or the last */
    atomic_bool reclaim_stuck;     /* over budget, with nothing left that can move */

    _Atomic uint64_t pages[MAX_TIERS];
    _Atomic uint64_t shadow_pages[MAX_TIERS];
    _Atomic uint64_t object_bytes[MAX_TIERS]; /* of stored pages and compressed shadows */
    _Atomic uint64_t shadow_bytes;
    _Atomic uint64_t
        admitted_pages; /* let in since the last residency scan, and perhaps in use by now */

    struct domain_counters counters;
};

/* runtime/configure.c creates and destroys them. page_set() keeps their counts of pages. */
extern struct domain domains[MAX_DOMAINS];

/* One more than the highest number that was ever in use. */
extern atomic_uint domain_count;

uint64_t domain_in_use_pages(const struct domain *domain);
uint64_t domain_stored_pages(const struct domain *domain);

/* The cap in force, or UINT64_MAX. */
uint64_t domain_cap_pages(const struct domain *domain);

/* How many more pages the domain may put into a `ram` tier. Negative if it is over a limit. */
int64_t domain_room_pages(const struct domain *domain, unsigned tier);

#define ROOM_UNLIMITED (INT64_MAX / 2)

/* The frames that all domains hold in a `ram` tier, shadows included. */
uint64_t tier_frames(unsigned tier);
uint64_t tier_shadow_pages(unsigned tier);

/* How many more frames all `ram` tiers together may hold. */
int64_t ram_room_pages(void);

/* Whether tier 0 has a size that the program can outgrow between two passes. */
bool domain_is_capped(const struct domain *domain);

/* Puts `settings` into force, but for the tiers and the engine. Needs the map lock. */
void domain_configure(int domain, const struct settings *settings);
