/* Giving pages back to the program, and letting go of them. The chunk is locked. */
#pragma once

#include "engine/engine.h"
#include "move/chunk_state.h"

enum want {
    WANT_READ,  /* a page may keep its copy, write-protected */
    WANT_WRITE, /* every page ends writable, and a restricted one loses its copy */
    WANT_STALE, /* every page ends writable, and a stored one enters the window */
    WANT_KEPT,  /* the same, but it stays; freeing its copy would copy a page of a shared pool */
};

/* Makes the pages accessible. Stored ones go to `tier`, a `ram` tier. Cannot fail. */
void pages_open(struct chunk *chunk, const struct pageset *pages, enum want want, unsigned tier);
void run_open(struct run run, enum want want);

/*
 * run_open() for a caller that shares fault_lock and has not claimed the chunk. It unlocks the
 * chunk while it reads from a device, so any page of the chunk may have changed when it returns.
 */
void run_open_in_fault(struct run run, enum want want);

/* Opens the pages, and has the kernel bring those in slower `ram` tiers to tier 0. */
void run_bring_home(struct run run);

/* Opens WATCHED pages of a slower `ram` tier in new frames of tier 0, and keeps no shadow. */
void run_promote(struct run run);

/* Opens the pages and removes every trace of the engine from them. */
void run_release(struct run run);

/* After the kernel has discarded the pages, or unmapped them. No transaction is under way. */
void run_discarded(struct run run);
void run_forget(struct run run);

/* Moves a run of like pages to a state without a copy, and frees their copies. */
void run_drop_copies(struct run run, enum page_state state);

/* Decodes a compressed copy. Ends the process if it is corrupt. */
void copy_decode(struct page page, uintptr_t addr, void *bytes);

/* For a single-threaded child that the engine could not protect: writes the pages in place. */
void chunk_restore_unprotected(struct chunk *chunk);
