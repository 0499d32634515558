#include "space/hold_table.h"

#include <errno.h>

#include "os/mem.h"
#include "os/sys.h"

/* Taken by a vfork child, on behalf of a thread whose id it does not know. Never reaped. */
#define TID_UNKNOWN (-1)

/* Being cleared. */
#define TID_REAPING (-2)

/* Programs that never start our background thread reap while registering, at this rate. */
#define REGISTRATIONS_PER_REAP 64

/* Needed until the engine is known, so that a call which is already blocking then is not missed. */
HOT_DATA struct hold_mode hold_mode = {.needed = true};

__thread struct holder *own_holder;

static struct holder *_Atomic holders;
static atomic_int process_id;
static atomic_uint registrations;

bool holder_register(void)
{
    int pid = (int)sys_certain(SYS_getpid);
    int tid = !process_id || pid == process_id ? (int)sys_certain(SYS_gettid) : TID_UNKNOWN;
    struct holder *holder;

    if (++registrations % REGISTRATIONS_PER_REAP == 0)
        holders_reap();
    for (holder = holders; holder; holder = holder->next) {
        int unused = 0;

        if (atomic_compare_exchange_strong(&holder->tid, &unused, tid))
            break;
    }
    if (!holder) {
        holder = mem_alloc(sizeof(*holder));
        if (!holder)
            return false;
        holder->tid = tid;
        holder->next = holders;
        while (!atomic_compare_exchange_weak(&holders, &holder->next, holder))
            ;
    }
    own_holder = holder;
    return true;
}

static void remove_held(const struct chunk *chunk, struct pageset *pages)
{
    for (struct holder *holder = holders; holder; holder = holder->next) {
        for (unsigned at = holder->depth; at-- > 0;) {
            uintptr_t end = holder->ranges[at].end;
            uintptr_t start = holder->ranges[at].start;

            if (start < end && start < chunk->start + chunk_size && end > chunk->start) {
                struct pageset held = run_pages(run_within((struct chunk *)chunk, start, end));

                *pages = pageset_without(pages, &held);
            }
        }
    }
}

bool holds_visit(uintptr_t start, uintptr_t end, bool (*visit)(uintptr_t start, uintptr_t end))
{
    for (struct holder *holder = holders; holder; holder = holder->next) {
        for (unsigned at = holder->depth; at-- > 0;) {
            uintptr_t to = min_u64(holder->ranges[at].end, end);
            uintptr_t from = max_u64(holder->ranges[at].start, start);

            if (from < to && !visit(from, to))
                return false;
        }
    }
    return true;
}

void holds_invalidate(void)
{
    if (hold_mode.opens)
        hold_mode.epoch++;
}

void holds_exclude(const struct chunk *chunk, struct pageset *pages)
{
    if (pageset_is_empty(pages))
        return;
    holds_invalidate();
    remove_held(chunk, pages);
}

struct pageset holds_select(const struct chunk *chunk, const struct pageset *pages)
{
    struct pageset unheld = *pages;

    if (!pageset_is_empty(pages))
        remove_held(chunk, &unheld);
    return pageset_without(pages, &unheld);
}

void holders_reap(void)
{
    for (struct holder *holder = holders; holder; holder = holder->next) {
        int tid = holder->tid;

        if (tid > 0 && sys(SYS_tgkill, process_id, tid, 0) == -ESRCH &&
            atomic_compare_exchange_strong(&holder->tid, &tid, TID_REAPING)) {
            holder->depth = 0;
            holder->tid = 0;
        }
    }
}

void holders_reset(void)
{
    bool forked = process_id != 0;

    process_id = (int)sys_certain(SYS_getpid);
    for (struct holder *holder = holders; holder && forked; holder = holder->next) {
        if (holder == own_holder) {
            holder->tid = (int)sys_certain(SYS_gettid);
        } else {
            holder->depth = 0;
            holder->tid = 0;
        }
    }
}
