/*
 * A model of the runtime, as track/history.h and policy/policy.h describe it, around the real
 * policy code. It has no shadows, no move aborts, and every rush of misses is a working set.
 */
#pragma once

#include "policy/policy.h"

struct machine_tier {
    struct policy_tier terms; /* `used_pages` is the machine's to fill in */
    uint32_t access_ns;       /* for one cache miss; a compressed page is used from tier 0 */
};

struct machine_config {
    size_t regions;
    struct machine_tier tiers[MAX_TIERS];
    unsigned tier_count;
    uint32_t compute_ns; /* the program's own work for each access */
    uint32_t bit_ns;     /* its loss for setting one accessed bit */
    uint64_t interval_ns;
    double slowdown, alpha, pressure;
    uint64_t max_boundaries;
    float contention;        /* as in policy_input */
    bool blind;              /* accessed bits cannot be read */
    bool sampled;            /* the program hands each page that it uses to libc */
    unsigned skipped_passes; /* between two readings of them */
    bool huge;               /* a region is a huge page while all of it is mapped in one tier */
};

/* Since the start. Accesses are expected values, and so need not be whole. */
struct machine_totals {
    double accesses, fast_accesses;
    double program_ns; /* lost_ns included */
    double lost_ns, background_ns, children_ns;
    double bits_ns;  /* a part of lost_ns */
    uint64_t misses; /* the faults on compressed pages */
    uint64_t passed; /* those of them whose page did not stay */
    uint64_t faults, tier_faults[MAX_TIERS], promotions, demotions;
    uint64_t useful_promotions; /* the page was used again before it left tier 0 */
    uint64_t splits;            /* of huge pages */
};

struct machine_page {
    bool referenced;
    bool promoted; /* and not used since */
};

struct machine {
    struct machine_config config;
    struct machine_totals totals;
    struct policy_plan plan; /* of the last pass */
    struct policy *policy;
    struct region **regions;
    uint64_t used_pages[MAX_TIERS];

    struct machine_page *pages;
    _Atomic uint8_t *waits;
    uint64_t seed;
    struct machine_totals at_last_pass;
    uint64_t forced_pages;
    unsigned unread_passes;
    double read_bits_ns; /* totals.bits_ns at the last reading */
};

/* Costs measured on a 2-core AMD EPYC virtual machine, and a slow node with CXL's latency. */
extern const struct machine_tier machine_fast_ram, machine_slow_ram, machine_lz4, machine_zstd;

/* Default settings, a one-second interval, and only the fast tier. */
struct machine_config machine_defaults(size_t regions);
void machine_add_tier(struct machine_config *config, const struct machine_tier *tier);

/* These end the process if memory runs out, or if no policy has that name. */
struct machine *machine_create(const struct machine_config *config, const char *policy);
void machine_set_policy(struct machine *machine, const char *policy);
void machine_destroy(struct machine *machine);

size_t machine_page_count(const struct machine *machine);
struct page_info *machine_info(const struct machine *machine, size_t page);

/* Puts a page that is not in use into a tier, at no cost. */
void machine_place(struct machine *machine, size_t page, unsigned tier);
void machine_set_flags(struct machine *machine, size_t page, uint8_t flags);

void machine_access(struct machine *machine, size_t page, double accesses);

/* Ends the epoch: runs the policy, and carries out its plan. */
void machine_pass(struct machine *machine);

/* Bytes held, as a share of the bytes in use. */
double machine_memory_share(const struct machine *machine);

void *must_allocate(size_t bytes);
