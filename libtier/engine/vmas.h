/*
 * The supply of VMAs. The kernel allows a process vm.max_map_count of them, and both the program
 * and our fault path must always find some left.
 */
#pragma once

#include "space/chunk.h"

void vmas_init(void);

uint64_t vmas_count(void);
uint64_t vmas_limit(void);

/* How many more the mover may create. Negative if it is past its share. */
int64_t vmas_spare(void);

/* Whether it is time to trade fast first touches for VMAs: see engine/registration.h. */
bool vmas_want_merging(void);

/* Past the mover's share, faults go on splitting VMAs for a while. Then they must stop. */
enum vma_supply {
    VMAS_AMPLE,
    VMAS_SHORT, /* open pages only next to open ones */
    VMAS_GONE,  /* open only whole VMAs */
};

enum vma_supply vmas_supply(void);

/* Tells the model the true count, or of VMAs that it cannot know of. */
void vmas_calibrate(uint64_t counted);
void vmas_note_extra(int64_t count);
void vmas_after_fork_child(void);

/* Frees VMAs that were set aside for a fault to succeed at the limit. False if none are left. */
bool vmas_give_reserve(void);

/* Whether the kernel refuses another VMA right now, or has done so to a fault. */
bool vmas_exhausted(void);
bool vmas_reserve_was_needed(void);

/*
 * Makes a locked chunk a VMA of its own, by giving neighbours different read-ahead advice. That
 * lets smaps report its accessed bits, and lets a run of its pages be opened without a split.
 */
bool chunk_isolate(struct chunk *chunk);
void run_end_isolation(struct run run);
void chunk_forget_isolation(struct chunk *chunk);

/*
 * Keeps the kernel from making one huge page of a locked chunk, which would fill its holes and put
 * all its pages on one node. The advice takes a VMA, so a chunk that cannot have one goes without.
 */
void chunk_deny_huge(struct chunk *chunk);

/* Whether the mover may put `pages` of a locked chunk in `state`. Warns once if not. */
bool vmas_allow(const struct chunk *chunk, const struct pageset *pages, enum page_state state);

/* Whether a page may be opened by itself for a moment. */
bool vmas_may_split(void);

/*
 * Where VMAs are short, widens a run of restricted pages so that opening it splits none. It must
 * then be opened for writing too, and this returns true.
 */
bool vmas_widen(struct run *run);

/* Whether the chunk would take fewer VMAs with its stored pages back. */
bool vmas_gain_from_opening(const struct chunk *chunk);
