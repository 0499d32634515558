/*
 * Page operations by userfaultfd, for any way of catching its faults. Absent and hidden pages are
 * holes in a range that is registered for missing faults, and hidden frames wait in the chunk's
 * staging area. Those named after an entry of struct engine keep its contract.
 */
#pragma once

#include "engine/engine.h"
#include "engine/userfault.h"

/* Before any of the others. False without memory. */
bool holes_prepare(void);

/* Registers those of a chunk's managed pages that are not registered yet. */
bool holes_register(struct chunk *chunk);

/*
 * Whether the chunk at `addr` has a registered page. Without its lock the answer may be stale,
 * which only blurs a count of VMAs. A freed chunk's memory stays readable.
 */
bool holes_are_registered_at(uintptr_t addr);

/* The run must be registered. */
struct pageset holes_tighten(struct run run, enum access from, enum access to);

void holes_relax(struct run run, enum access from, enum access to);
void holes_install(struct run run, const void *bytes, enum access to);
unsigned holes_settle(struct run run, enum access access, bool write);
void holes_release(struct run run);
void holes_set_trap(char *page);

struct pageset holes_withdraw(struct run run, char *to);

/* The two ways to evict: by UFFDIO_MOVE, and by a discard that looks at nothing. */
struct pageset holes_take(struct chunk *chunk, const struct pageset *pages,
                          const struct batch *expected, struct spent_frames *spent);
struct pageset holes_discard(struct chunk *chunk, const struct pageset *pages);

/*
 * A child inherits neither registrations nor write protection, and the descriptor is its parent's.
 * This opens a new one, and calls `arm` to register each chunk that has a restricted page. If there
 * is any, `begin` is called first. After a failure the descriptor is closed.
 */
int holes_after_fork(enum userfault_kind kind, int (*begin)(void), bool (*arm)(struct chunk *));
