/*
 * The order of locks, outermost first:
 *
 *   1. the pass lock (background/loop.h)   policy state; the list of tiers
 *   2. the map lock                           mappings, the chunk directory, settings
 *   3. mover_lock                             shared to take a move lock, unless 2 is held
 *   4. chunk->move_lock                       held for a whole transaction, so that the pages stay
 *                                             mapped while they are copied
 *   5. fault_lock                             shared to take 6, unless 2 or 3 is held
 *   6. chunk->lock                            page states, and the kernel's view of those pages
 *   7. locks inside the stores, staging areas and private memory
 *
 * A fault needs only 5 to 7, and nobody touches the program's memory under those. To evict from
 * its window it tries for 3, 4 and 6, and never waits for them. All are taken with signals blocked.
 * Whoever holds 2 and has acquired 3 and 5 is alone with the pages.
 */
#pragma once

#include "os/lock.h"

/* Recursive, since a fork holds it while other libraries' handlers run. */
void map_lock(void);
void map_unlock(void);

/*
 * Takes it against the order, with fault_lock shared. Fails if the holder is the caller, stops the
 * world, or takes so long that it may be waiting for this very fault.
 */
bool map_lock_in_fault(void);

/* Acquire 3 and 5. The caller holds the map lock, and its own faults are still served. */
void world_stop_movers(void);
void world_stop_faults(void);
void world_resume(void);

/* The thread that is stopping the world or has stopped it, or 0. */
int world_stopper(void);

void mover_lock_share(void);
bool mover_lock_try_share(void);
void mover_lock_unshare(void);

/* False while the world is stopped. */
bool fault_lock_try_share(void);

/* Shares fault_lock, unless the caller has acquired it. */
void fault_lock_share(void);
void fault_lock_unshare(void);

/*
 * Chunks found between these two stay allocated. Holders of the map lock need neither, nor does the
 * background thread, which alone frees chunks.
 */
void chunks_read_lock(void);
void chunks_read_unlock(void);
void chunks_wait_for_readers(void);

/* In a forked child, before world_resume(). */
void world_forget_other_threads(void);
