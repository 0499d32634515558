/* What tiering has cost in each epoch, and which domain pays for it. For the background thread. */
#pragma once

#include "policy/policy.h"
#include "space/domain.h"

/* The process's CPU time so far: in all, and on each of our jobs that serves every domain. */
struct totals {
    uint64_t now_ns, process_ns, background_ns, moving_ns, reading_ns, windows_ns, handlers_ns;
    uint64_t children_ns, faults;
};

/* What all domains together have used in one epoch. */
struct epoch {
    struct totals took;
    uint64_t program_ns, pages, hidden_pages;
    float sampled_share;
};

struct bill {
    uint64_t lost_ns, faults, forced_pages; /* the domain's counters at the last pass */
    uint64_t bits_ns;                       /* lost to accessed bits since then */
};

/* The thread adds the time of its moves, of accessed bits and of emptying the windows. */
extern struct totals billing_spent;

struct epoch billing_end_epoch(unsigned domains_in_all);

/* A bill on which nothing before now counts. */
struct bill billing_open(const struct domain *domain);

/*
 * Fills in what was measured since the last pass. A domain pays for the handlers and the windows by
 * its faults, for passes by its size, and for children by its hidden pages.
 */
void billing_measure(struct bill *bill, const struct domain *domain, const struct epoch *epoch,
                     struct policy_input *input);
