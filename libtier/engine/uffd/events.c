#include "engine/uffd/events.h"

#include <errno.h>
#include <string.h>

#include "arch/cpu.h"
#include "engine/engine.h"
#include "engine/uffd/echoes.h"
#include "engine/userfault.h"
#include "os/fd.h"
#include "os/mem.h"
#include "os/sys.h"
#include "os/thread.h"

#define FIRST_CAPACITY 4096

/* About as long as one ioctl takes. */
#define LOCK_SPINS 300

/* Far longer than a runnable thread waits for a CPU, even in a throttled cgroup. */
#define DISCARD_NS NS_PER_S

/* Chunks share these. A collision only puts off the counting of new pages. */
#define DISCARD_SLOTS 1024

static struct {
    struct lock entry; /* kept by a thread that has the lock */
    atomic_uint inside;
    struct event emptied;
} sharers;

/* Changed only by a thread that has the lock. */
static struct {
    struct range_event *list;
    size_t first, end, capacity;
} pending;

static struct event queued;
static void (*apply_pending)(void);
static _Atomic uint64_t discard_ends_ns[DISCARD_SLOTS];

int events_reset(void)
{
    memset(&sharers, 0, sizeof(sharers));
    if (!pending.list) {
        pending.list = mem_map(FIRST_CAPACITY * sizeof(*pending.list));
        pending.capacity = FIRST_CAPACITY;
    }
    return pending.list ? 0 : -ENOMEM;
}

void events_share(void)
{
    lock_acquire(&sharers.entry);
    sharers.inside++;
    lock_release(&sharers.entry);
}

void events_unshare(void)
{
    if (--sharers.inside == 0)
        event_signal(&sharers.emptied);
}

void events_lock(void)
{
    lock_acquire(&sharers.entry);
    for (unsigned spin = 0; spin < LOCK_SPINS && sharers.inside; spin++)
        cpu_relax();
    for (unsigned seen = event_read(&sharers.emptied); sharers.inside;
         seen = event_read(&sharers.emptied))
        event_wait(&sharers.emptied, seen, EVENT_FOREVER);
}

void events_unlock(void)
{
    lock_release(&sharers.entry);
}

static void grow(void)
{
    struct range_event *old = pending.list;
    size_t bytes = pending.capacity * sizeof(*old);
    struct range_event *grown;
    unsigned attempts = 0;

    do
        grown = mem_map(2 * bytes);
    while (engine_must_retry(grown ? 0 : -ENOMEM, &attempts, "keep up with the program's calls"));
    if (!grown)
        return;
    memcpy(grown, old, bytes);
    pending.list = grown;
    pending.capacity *= 2;
    mem_unmap(old, bytes);
}

void events_queue(struct range_event event)
{
    if (pending.end == pending.capacity)
        grow();
    pending.list[pending.end] = event;
    /* A fork may copy the queue at any moment. */
    cpu_order_stores();
    pending.end++;
    event_signal(&queued);
}

static struct range_event event_of(const struct uffd_msg *message)
{
    if (message->event == UFFD_EVENT_REMAP)
        return (struct range_event){RANGE_MOVED, message->arg.remap.from,
                                    message->arg.remap.from + message->arg.remap.len,
                                    message->arg.remap.to};
    return (struct range_event){message->event == UFFD_EVENT_REMOVE ? RANGE_DISCARDED
                                                                    : RANGE_UNMAPPED,
                                message->arg.remove.start, message->arg.remove.end, 0};
}

static bool read_alone(struct uffd_msg *message)
{
    unsigned attempts = 0;
    long result;

    do
        result = sys(SYS_read, fd_get(FD_UFFD), message, sizeof(*message));
    while (result != -EAGAIN && result != -EBADF &&
           engine_must_retry(result, &attempts, "learn of a fault"));
    if (result != sizeof(*message))
        return false;
    if (message->event != UFFD_EVENT_PAGEFAULT && !echoes_absorb(event_of(message)))
        events_queue(event_of(message));
    if (message->event == UFFD_EVENT_PAGEFAULT && echoes_absorb_fault(message))
        message->event = 0;
    return true;
}

bool events_read(struct uffd_msg *message)
{
    bool got;

    events_lock();
    got = read_alone(message);
    events_unlock();
    return got && message->event == UFFD_EVENT_PAGEFAULT;
}

bool events_read_all(bool only_for_echoes)
{
    uintptr_t low = UINTPTR_MAX;
    uintptr_t high = 0;
    struct uffd_msg message;
    bool any = false;

    events_lock();
    while ((!only_for_echoes || echoes_are_expected()) && read_alone(&message)) {
        if (message.event == UFFD_EVENT_PAGEFAULT) {
            low = min_u64(low, align_down(message.arg.pagefault.address, page_size));
            high = max_u64(high, align_up(message.arg.pagefault.address + 1, page_size));
        } else {
            any = true;
        }
    }
    events_unlock();
    if (high)
        userfault_wake(low, high - low);
    return any;
}

/* Whether the fate's pages lie in the range. First shortens it, so that all do or none does. */
static bool falls_in(struct fate *fate, uintptr_t start, uintptr_t end)
{
    if (fate->start >= end)
        return false;
    fate->bytes = min_u64(fate->bytes, (fate->start < start ? start : end) - fate->start);
    return fate->start >= start;
}

struct fate events_fate(uintptr_t start, size_t bytes)
{
    struct fate fate = {.start = start, .bytes = bytes};

    for (size_t at = pending.first; at < pending.end && !fate.unmapped; at++) {
        const struct range_event *event = &pending.list[at];

        if (falls_in(&fate, event->start, event->end)) {
            fate.discarded |= event->kind != RANGE_MOVED;
            fate.displaced |= event->kind != RANGE_DISCARDED;
            fate.unmapped = event->kind == RANGE_UNMAPPED;
            if (event->kind == RANGE_MOVED)
                fate.start += event->to - event->start;
        } else if (event->kind == RANGE_MOVED &&
                   falls_in(&fate, event->to, event->to + (event->end - event->start))) {
            fate.discarded = fate.displaced = fate.unmapped = true;
        }
    }
    return fate;
}

bool events_touch(uintptr_t start, size_t bytes)
{
    struct fate fate;

    events_share();
    fate = events_fate(start, bytes);
    events_unshare();
    return fate.discarded || fate.displaced || fate.bytes < bytes;
}

bool events_peek(struct range_event *event)
{
    bool any;

    /* Also waits for a reader whose event's caller has gone on already, and may be this thread. */
    lock_acquire(&sharers.entry);
    any = pending.first < pending.end;
    if (any)
        *event = pending.list[pending.first];
    lock_release(&sharers.entry);
    return any;
}

void events_pop(void)
{
    events_lock();
    if (++pending.first == pending.end)
        pending.first = pending.end = 0;
    events_unlock();
}

void events_on_pending(void (*apply)(void))
{
    apply_pending = apply;
}

void events_apply(void)
{
    if (apply_pending)
        apply_pending();
}

void events_run(void *unused)
{
    (void)unused;
    while (!thread_must_end()) {
        unsigned seen = event_read(&queued);

        map_lock();
        events_apply();
        map_unlock();
        event_wait(&queued, seen, EVENT_FOREVER);
    }
}

void events_note_discard(uintptr_t chunk_start)
{
    discard_ends_ns[chunk_start / chunk_size % DISCARD_SLOTS] = sys_now_ns() + DISCARD_NS;
}

bool events_discard_may_be_under_way(uintptr_t chunk_start)
{
    uint64_t ends_ns = discard_ends_ns[chunk_start / chunk_size % DISCARD_SLOTS];

    return ends_ns && sys_now_ns() < ends_ns;
}
