/*
 * A transaction moves a batch of resident pages to another tier while the program goes on:
 *
 *   1. Begin: write-protect the pages. They become MOVING.
 *   2. Copy: with the chunk unlocked, copy or compress them. A write meanwhile makes its page
 *      MAPPED again at once, and so aborts the move of that page.
 *   3. Commit: swap or drop the frames of the pages that are still MOVING.
 *
 * A page that write protection has kept equal to its compressed copy has nothing to do in step 2,
 * and is dropped without being read. A copy that may be stale is compared there, and replaced if it
 * differs.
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
    struct chunk *chunk;
    unsigned tier;
    bool blocking;
    bool placed; /* the thread gets its new frames from the tier's nodes */
    bool keep_shadows;
    char *staging;          /* the mover's own staging area */
    unsigned *spent_frames; /* how many old frames earlier transactions have left there */

    struct pageset pages; /* those asked for, at most BATCH_PAGES; then those that were begun */
    struct pageset clean; /* have a copy in `tier`, which is current if that is a compressed one */
    struct pageset doubtful; /* have given a copy that may be stale to `handles` */
    struct pageset reused;   /* those of them whose copy proved to be current */
    struct pageset ready;    /* can be committed */
    struct pageset filled, incompressible;
    uint8_t slots[CHUNK_PAGES]; /* each page's place in the batch */
    unsigned slots_used;
    uint64_t handles[BATCH_PAGES];

    unsigned committed;
    bool full; /* the tier took no more */
};

/* Those of the locked chunk's `pages` that a move to `tier` would drop without reading them. */
struct pageset transaction_clean_pages(struct chunk *chunk, const struct pageset *pages,
                                       unsigned tier);

void transaction_begin(struct transaction *tx);
void transaction_copy(struct transaction *tx);
void transaction_commit(struct transaction *tx);

/* Copies pages that the program may be writing. Unlike memcpy, no sanitizer objects to that. */
void run_copy_live(char *to, struct run run);

/* Frees the frames that the commit left over. Needs no lock. */
void transaction_end(struct transaction *tx);
