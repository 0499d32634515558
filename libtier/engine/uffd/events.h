/*
 * Discards, unmaps and remaps that passed no wrapper. The kernel reports them as events on the
 * userfaultfd, for ranges that are registered.
 *
 * The caller goes on as soon as its event is read, but our bookkeeping can follow only later, under
 * locks that a fault must not wait for. Until then the event is pending, and the page states in its
 * range are stale. Two rules keep that from showing:
 *
 *   1. Reading a message and queueing it is one step, which excludes every ioctl on pages. Before
 *      that step the kernel refuses those ioctls with EAGAIN. So none ever misses an event.
 *   2. A page that comes back goes where the pending events have taken it, or nowhere. A page in
 *      their range is not taken away.
 */
#pragma once

#include <linux/userfaultfd.h>

#include "os/base.h"

struct range_event {
    enum {
        RANGE_DISCARDED,
        RANGE_UNMAPPED,
        RANGE_MOVED
    } kind;
    uintptr_t start, end;
    uintptr_t to; /* where a moved range starts now */
};

/* For a new descriptor, while no other thread uses it. Pending events stay. */
int events_reset(void);

/* Reads one message. Returns true if it is a fault; an event is queued instead. */
bool events_read(struct uffd_msg *message);

/*
 * Lets the callers of all unread events go on, and returns whether there were any. The kernel gives
 * out faults first; their threads are made to fault again. With `only_for_echoes`, stops once no
 * call of ours is under way.
 */
bool events_read_all(bool only_for_echoes);

/* No message is read between these two. Any number of threads may be inside. */
void events_share(void);
void events_unshare(void);

/* The same, and no other thread is inside. */
void events_lock(void);
void events_unlock(void);

/* For a thread that has the lock. */
void events_queue(struct range_event event);

/* What the pending events have done to the first `bytes` of a range. They did the same to each. */
struct fate {
    uintptr_t start; /* where the pages are now */
    size_t bytes;
    bool discarded; /* their contents are void */
    bool displaced; /* the old address is unmapped, or is another mapping's */
    bool unmapped;  /* they are nowhere */
};

/* Needs events_share(). */
struct fate events_fate(uintptr_t start, size_t bytes);

/* Whether a pending event touches the range. */
bool events_touch(uintptr_t start, size_t bytes);

/* For the holder of the map lock: looks at the oldest pending event, and then removes it. */
bool events_peek(struct range_event *event);
void events_pop(void);

/* Names the function that applies all pending events. It is called with the map lock. */
void events_on_pending(void (*apply)(void));
void events_apply(void);

/* The body of the thread that calls it whenever there are any. */
void events_run(void *unused);

/*
 * A discard is reported before the kernel drops the frames, and nothing reports its end. For a
 * while, a frame in that chunk may be one that is about to go, and must not be taken for data.
 */
void events_note_discard(uintptr_t chunk_start);
bool events_discard_may_be_under_way(uintptr_t chunk_start);
