/*
 * A transaction moves a batch of resident pages to another tier while the program goes on:
 *
 *   1. Begin: write-protect the pages. They become MOVING.
 *   2. Copy: with the chunk unlocked, copy or compress them. A write meanwhile makes its page
 *      MAPPED again at once, and so aborts the move of that page.
 *   3. Commit: swap or drop the frames of the pages that are still MOVING.
 *
 * The caller has claimed the chunk throughout, so a discard, an unmap or a fork waits for the
 * commit. It holds the chunk's lock for begin and commit; holding it for the copy too makes a
 * blocking move.
 */
#pragma once

#include "space/chunk.h"

/* A commit of this many keeps faults in the chunk waiting for some tens of microseconds. */
#define BATCH_PAGES 64

struct transaction {
    struct run window; /* at most BATCH_PAGES */
    unsigned tier;
    bool blocking;
    bool placed; /* the thread gets its new frames from the tier's nodes */
    bool keep_shadows;
    char *staging; /* the mover's own staging area */

    struct pageset pages; /* those asked for; then those that were begun */
    struct pageset clean; /* have a copy in `tier` already */
    struct pageset ready; /* can be committed */
    struct pageset filled, incompressible;
    uint64_t handles[BATCH_PAGES];

    unsigned committed;
    bool full; /* the tier took no more */
};

void transaction_begin(struct transaction *tx);
void transaction_copy(struct transaction *tx);
void transaction_commit(struct transaction *tx);

/* Copies pages that the program may be writing. Unlike memcpy, no sanitizer objects to that. */
void run_copy_live(char *to, struct run run);

/* Frees the frames that the commit left over. Needs no lock. */
void transaction_end(struct transaction *tx);
