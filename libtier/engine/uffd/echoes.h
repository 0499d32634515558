/*
 * The kernel reports libtier's own mapping calls as events too, and does not say whose call an
 * event is. So each of ours is announced first, and its echoes are dropped as they are read.
 */
#pragma once

#include "engine/uffd/events.h"

/* Makes the call, which is madvise, munmap, mmap or mremap. */
long echoes_call(long number, const long args[6]);

/* The uffd engine's part of engine_read_locked(). */
void echoes_read(void (*read)(void *), void *argument);

/* For the reader of messages, who has the lock. Serves a fault of such a read, and no other. */
bool echoes_absorb_fault(const struct uffd_msg *fault);

/* From now on a range may be registered although its chunk does not say so. */
void echoes_expect_anywhere(void);

/* For the reader of messages, who has the lock. True if the event was one of ours. */
bool echoes_absorb(struct range_event event);

bool echoes_are_expected(void);

/*
 * The body of a thread. Our call waits until its events are read, with chunks locked for which
 * every handler may be waiting. This thread then reads them, and waits for no chunk.
 */
void echoes_run(void *unused);
