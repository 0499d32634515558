/* A snapshot of the counters, for tier_stat(), the control socket and the report at exit. */
#pragma once

#include "settings/settings.h"

#define STATUS_ALL_DOMAINS (-1)
#define STATUS_HEAT_CELLS 512
#define STATUS_TRADES 4
#define PPM 1000000

/* The `choice` of a process that its parent accounts for. */
#define STATUS_YOUNG_CHILD "child"

struct status_tier {
    char name[TIER_NAME_BYTES];
    uint64_t pages;
    uint64_t bytes; /* frames, or pool space */
    uint64_t faults;
};

/* What `auto` is predicted to save at one value of `slowdown`, in parts per million. */
struct status_trade {
    uint64_t slowdown_ppm, saved_bytes, saved_with_file_bytes;
};

/* See background/outlook.h. What is not known is 0. */
struct status_outlook {
    uint64_t limit; /* an enum saving_limit */
    uint64_t unjudged_bytes;
    uint64_t recent_ns, recent_cost_ns, recent_faults;
    struct status_trade trades[STATUS_TRADES]; /* by rising slowdown */
};

struct status {
    const char *version, *engine, *mechanism; /* static strings */
    const char *policy;
    const char *choice; /* what the policy is doing now */
    const char *state;  /* "on"; "off" by request; "stopped" by a failure */
    const char *cause;  /* why the process has run untiered from its start, or NULL */

    uint64_t page_bytes;
    uint64_t managed_bytes, resident_bytes, metadata_bytes, shadow_bytes;
    uint64_t incompressible_bytes, pinned_bytes; /* in tier 0 */
    uint64_t unmanaged_bytes;                    /* of the whole process */
    uint64_t file_bytes;
    uint64_t written_bytes; /* to disk, by the whole process */
    uint64_t fast_bytes;    /* the cap in force; 0 for none */
    uint64_t faults, promotions, demotions, tx_commits, tx_aborts, shadow_demotions;
    uint64_t fault_p50_ns, fault_p90_ns, fault_p99_ns; /* of the whole process */
    uint64_t lost_ns;                                  /* by the program, to faults and tracking */
    uint64_t background_ns;                            /* CPU time of the background thread */
    uint64_t passes, pass_ns;                          /* policy passes, and the last one's time */
    uint64_t uptime_ns;

    /* Of the whole process. */
    uint64_t children, children_bytes, children_ns;
    uint64_t budget_ns, cost_ns, recent_fault_p50_ns, recent_fault_p99_ns;
    uint64_t mappings, mappings_limit, cgroup_used_bytes, cgroup_limit_bytes;
    struct status_outlook outlook;

    unsigned tier_count;
    struct status_tier tiers[MAX_TIERS];
};

/* A stretch of the address space. Gaps between stretches are left out. */
struct status_cell {
    uintptr_t start;
    uint32_t pages; /* in use */
    uint8_t tier;   /* where most of them are */
    uint8_t heat;   /* the share of them used lately, from 0 to 255 */
};

/* Call these on one of our threads, or inside guard_call(). */
void status_collect(int domain, struct status *status);
size_t status_heat_map(struct status_cell cells[STATUS_HEAT_CELLS]);

/* Writes the summary of the `report` setting to standard error. */
void status_report(const struct status *status);

/* tier_stat() for any domain. Any thread may call it. */
int status_read(int domain, const char *name, uint64_t *value);
