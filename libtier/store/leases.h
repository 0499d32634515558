/*
 * A forked child reads its parent's file, so the parent must keep what the child could see. A lease
 * tells it for how long. It is an empty System V shared memory segment that the child inherits,
 * and the child's own children after it. The kernel counts who has it attached, and detaches it at
 * exec and at death. So a lease needs no descriptor, no /proc and no help from the child.
 *
 * Time is counted in forks: the n-th fork takes the clock from n - 1 to n. The caller keeps all
 * calls on one set apart.
 */
#pragma once

#include "os/base.h"

/* Beyond this many living children, the newest share a lease. */
#define MAX_LEASES 16

/* Starts as all zeroes. */
struct leases {
    uint64_t clock;
    unsigned count;
    struct lease {
        uint64_t first_fork, last_fork;
        int id;
        void *attached; /* NULL if it could not be made; such a lease never ends */
    } list[MAX_LEASES];
};

/* Before a fork. False if the end of this child cannot be seen. */
bool leases_grant(struct leases *leases);

/* After that fork. The child gets an empty set, and what it must keep for as long as it reads. */
void leases_granted(struct leases *leases);
void *leases_inherit(struct leases *leases);
void lease_give_up(void *inherited);

/* Forgets the leases that no process has any more. */
void leases_expire(struct leases *leases);
void leases_destroy(struct leases *leases);

/* Whether a child may be reading data that was live between these two readings of the clock. */
bool leases_cover(const struct leases *leases, uint64_t from, uint64_t until);
