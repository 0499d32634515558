#include "engine/uffd/echoes.h"

#include <errno.h>
#include <poll.h>
#include <sys/mman.h>
#include <time.h>

#include "engine/chunk_state.h"
#include "engine/userfault.h"
#include "os/fd.h"
#include "os/sys.h"
#include "os/thread.h"
#include "space/directory.h"

#define ADVICE_DONTNEED_LOCKED 24 /* newer than the headers of Debian 12 */

/* A handler nearly always reads the event first. */
#define PATIENCE_MS 1

struct range {
    uintptr_t start, end;
};

struct own_call {
    struct own_call *next;
    bool discards;
    struct range source, target;
    bool moved;
    int reader_tid; /* if this is no call, but a read under a chunk's lock */
    /*
     * Our discard reports each page once. A page that is reported twice was also discarded by the
     * program, which matters if ours was an eviction. Those are no larger than a chunk.
     */
    struct pageset once, twice;
};

/* Changed only by a thread that has the lock. */
static struct own_call *_Atomic calls ZEROED_IN_CHILD;

static struct event call_began;
static atomic_bool anywhere;

static struct range range_of(long start, long bytes)
{
    return (struct range){(uintptr_t)start, align_up((uintptr_t)start + (size_t)bytes, page_size)};
}

static bool lies_in(struct range_event event, struct range range)
{
    return event.start >= range.start && event.end <= range.end;
}

RACES_BY_DESIGN static bool may_be_registered(struct range range)
{
    if (anywhere && range.start < range.end)
        return true;
    for_each_chunk (chunk, range.start, range.end)
        if (!pageset_is_empty(&engine_state(chunk)->registered))
            return true;
    return false;
}

static struct own_call describe(long number, const long args[6])
{
    struct own_call call = {.discards = number == SYS_madvise};
    bool discards =
        args[2] == MADV_DONTNEED || args[2] == MADV_FREE || args[2] == ADVICE_DONTNEED_LOCKED;

    if (number == SYS_munmap || number == SYS_mremap || (number == SYS_madvise && discards) ||
        (number == SYS_mmap && (args[3] & MAP_FIXED)))
        call.source = range_of(args[0], args[1]);
    if (number == SYS_mremap && (args[3] & MREMAP_FIXED))
        call.target = range_of(args[4], args[2]);
    return call;
}

static void begin(struct own_call *call)
{
    events_lock();
    call->next = calls;
    calls = call;
    events_unlock();
    event_signal(&call_began);
}

static void end(struct own_call *call)
{
    events_lock();
    if (calls == call)
        calls = call->next;
    for (struct own_call *other = calls; other; other = other->next)
        if (other->next == call)
            other->next = call->next;
    for_each_page (page, &call->twice) {
        uintptr_t start = call->source.start + page * page_size;

        events_queue((struct range_event){RANGE_DISCARDED, start, start + page_size, 0});
    }
    events_unlock();
}

long echoes_call(long number, const long args[6])
{
    struct own_call call = describe(number, args);
    bool reported = may_be_registered(call.source) || may_be_registered(call.target);
    long result;

    /* It would raise an event for each range, and so save nothing. */
    if (number == SYS_process_madvise)
        return -ENOSYS;
    if (reported)
        begin(&call);
    result = sys_call(number, args[0], args[1], args[2], args[3], args[4], args[5]);
    if (reported)
        end(&call);
    /* A registration moves with its mapping, and none of our callers wants that. */
    if (call.moved && !sys_failed(result))
        userfault_unregister((void *)result, align_up((size_t)args[2], page_size));
    return result;
}

void echoes_read(void (*read)(void *), void *argument)
{
    struct own_call call = {.reader_tid = (int)sys_certain(SYS_gettid)};

    begin(&call);
    read(argument);
    end(&call);
}

bool echoes_absorb_fault(const struct uffd_msg *fault)
{
    uintptr_t page = align_down(fault->arg.pagefault.address, page_size);

    for (const struct own_call *call = calls; call; call = call->next) {
        if (call->reader_tid == (int)fault->arg.pagefault.feat.ptid) {
            userfault_patch_hole((char *)page);
            userfault_wake(page, page_size);
            return true;
        }
    }
    return false;
}

void echoes_expect_anywhere(void)
{
    anywhere = true;
}

static void tally(struct own_call *call, struct range_event event)
{
    struct pageset pages, again;

    if (call->source.end - call->source.start > chunk_size)
        return;
    pages = pageset_range((unsigned)((event.start - call->source.start) / page_size),
                          (unsigned)((event.end - call->source.start) / page_size));
    again = pageset_common(&pages, &call->once);
    call->twice = pageset_union(&call->twice, &again);
    call->once = pageset_union(&call->once, &pages);
}

bool echoes_absorb(struct range_event event)
{
    for (struct own_call *call = calls; call; call = call->next) {
        if (call->discards != (event.kind == RANGE_DISCARDED) ||
            (!lies_in(event, call->source) && !lies_in(event, call->target)))
            continue;
        if (call->discards)
            tally(call, event);
        call->moved |= event.kind == RANGE_MOVED;
        return true;
    }
    return false;
}

bool echoes_are_expected(void)
{
    return calls;
}

void echoes_run(void *unused)
{
    struct pollfd wanted = {.fd = fd_get(FD_UFFD), .events = POLLIN};

    (void)unused;
    while (!thread_must_end()) {
        unsigned seen = event_read(&call_began);

        sys_certain(SYS_nanosleep, &(struct timespec){.tv_nsec = PATIENCE_MS * NS_PER_MS});
        /* A call has an event for each VMA, and the handlers are evidently not reading them. */
        while (calls && events_read_all(true))
            sys_poll(&wanted, 1, PATIENCE_MS);
        if (!calls)
            event_wait(&call_began, seen, EVENT_FOREVER);
    }
}
