/*
 * A parent and its young children are one account.
 *
 * A forked child is young while it behaves like a snapshot: it reads what it has inherited, once.
 * It runs no policy, and its misses pass through the window (move/admission.h). The parent moves
 * nothing that the two share, and pays for those misses out of its own `slowdown`.
 *
 * Children report through a shared mapping. It holds only numbers, and wrong ones cost only saving.
 * A report is good for a second, so a child that exits, calls exec or grows up need not say so.
 */
#pragma once

#include "os/base.h"

struct family_account {
    uint64_t children, bytes; /* the young ones, and what they keep decompressed */
    uint64_t lost_ns;         /* by all so far, to inherited pages */
};

/* These three run with the world stopped. `saved_pages` is what the parent has been saving. */
void family_before_fork(void);
void family_after_fork_child(int parent_pid, uint64_t saved_pages);
void family_after_fork_parent(void);

struct family_account family_read(void);

/* For the background thread. Lets family_shares() know of children that have gone. */
void family_refresh(void);

/* Whether a frame from before the last fork is likely to be another process's too. */
bool family_shares(void);

bool family_is_young(void);
bool family_is_orphaned(void);

/* How many pages a young child could keep before the family holds as much as it would untiered. */
uint64_t family_saved_pages(void);

/* For a young child, on any thread: its own totals. */
void family_report(uint64_t lost_ns, uint64_t bytes);
void family_grow_up(void);

/* A young child has missed on that page so many times. */
void family_report_misses(uintptr_t addr, unsigned misses);

/* For the parent: the last such count for each page of a chunk, or 0. NULL before any report. */
const _Atomic uint8_t *family_misses(uintptr_t addr);
