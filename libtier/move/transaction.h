/*
 * A transaction moves a batch of resident pages to another tier while the program goes on:
 *
 *   1. Begin: write-protect the pages. They become MOVING.
 *   2. Copy: with the chunk unlocked, copy or compress them. A write meanwhile makes its page
 *      writable again at once, and so aborts the move of that page.
 *   3. Commit: swap or drop the frames of the pages that are still MOVING.
 *
 * A SHADOWED page has nothing to do in step 2, and goes back to its copy without either being read.
 * A copy that may differ is compared first.
 *
 * The caller has claimed the chunk throughout, so a discard, an unmap or a fork waits for the
 * commit. It holds the chunk's lock for begin and commit; holding it for the copy too makes a
 * blocking move.
 */
#pragma once

#include "engine/frames.h"

struct transaction {
    struct chunk *chunk;
    unsigned tier;
    bool blocking;
    bool placed; /* the thread gets its new frames from the tier's nodes */
    bool keep_shadows;
    char *staging; /* the mover's own, for two batches */
    struct spent_frames *spent;

    struct pageset pages;   /* those asked for, at most BATCH_PAGES; then those that were begun */
    struct pageset clean;   /* go back to their copies in `tier`, with nothing to be copied */
    struct pageset doubted; /* those of them whose shadow frames must be compared first */
    struct pageset ready;   /* can be committed */
    struct pageset incompressible;
    uint8_t slots[CHUNK_PAGES];      /* each other page's place in the batch */
    struct page copies[BATCH_PAGES]; /* its old compressed copy, and then the one to commit */

    unsigned committed;
    bool full;      /* the tier took no more */
    bool may_stray; /* see struct swap */
};

/* Those of the locked chunk's `pages` that a move to `tier` would drop without reading them. */
struct pageset transaction_clean_pages(struct chunk *chunk, const struct pageset *pages,
                                       unsigned tier);

void transaction_begin(struct transaction *tx);
void transaction_copy(struct transaction *tx);
void transaction_commit(struct transaction *tx);

/* Frees the frames that the commit left over. Needs no lock. */
void transaction_end(struct transaction *tx);
