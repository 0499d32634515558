#include "space/locks.h"

#include "os/sys.h"

#define FAULT_PATIENCE_NS (2 * NS_PER_S)

static struct rwlock mover_lock, fault_lock;

static struct lock map;
static __thread unsigned map_depth;
static struct event map_changed; /* released, or its holder stops the world */

static atomic_int stopper_tid;
static __thread bool stopped_faults;

/*
 * Readers of chunks share one of two locks. The writer sends new readers to the other before it
 * acquires one, so a reader never waits. liburcu would do the same, but it has one table of readers
 * and one set of fork locks for the whole process, and the program may be using those.
 */
static struct rwlock visitor_locks[2] ZEROED_IN_CHILD;
static atomic_uint visitor_turn;
static __thread struct rwlock *visited;
static __thread unsigned visit_depth;

void map_lock(void)
{
    if (map_depth++ == 0)
        lock_acquire(&map);
}

void map_unlock(void)
{
    if (--map_depth == 0) {
        lock_release(&map);
        event_signal(&map_changed);
    }
}

bool map_lock_in_fault(void)
{
    /* One more than the count of `map_changed` at which a fault last gave up. */
    static atomic_uint stalled_at;
    uint64_t began_ns = sys_now_ns();

    while (!map_depth) {
        unsigned seen = event_read(&map_changed);
        uint64_t left_ns = excess_u64(began_ns + FAULT_PATIENCE_NS, sys_now_ns());

        if (lock_try(&map)) {
            map_depth = 1;
            return true;
        }
        if (!left_ns)
            stalled_at = seen + 1;
        if (!left_ns || stopper_tid || stalled_at == seen + 1)
            break;
        event_wait(&map_changed, seen, left_ns);
    }
    return false;
}

void world_stop_movers(void)
{
    stopper_tid = (int)sys_certain(SYS_gettid);
    event_signal(&map_changed);
    rwlock_acquire(&mover_lock);
}

void world_stop_faults(void)
{
    rwlock_acquire(&fault_lock);
    stopped_faults = true;
}

void world_resume(void)
{
    stopped_faults = false;
    stopper_tid = 0;
    rwlock_release(&fault_lock);
    rwlock_release(&mover_lock);
}

int world_stopper(void)
{
    return stopper_tid;
}

void mover_lock_share(void)
{
    rwlock_share(&mover_lock);
}

bool mover_lock_try_share(void)
{
    return rwlock_try_share(&mover_lock);
}

void mover_lock_unshare(void)
{
    rwlock_unshare(&mover_lock);
}

bool fault_lock_try_share(void)
{
    return rwlock_try_share(&fault_lock);
}

void fault_lock_share(void)
{
    if (!stopped_faults)
        rwlock_share(&fault_lock);
}

void fault_lock_unshare(void)
{
    if (!stopped_faults)
        rwlock_unshare(&fault_lock);
}

void chunks_read_lock(void)
{
    if (visit_depth++)
        return;
    do
        visited = &visitor_locks[visitor_turn % 2];
    while (!rwlock_try_share(visited));
}

void chunks_read_unlock(void)
{
    if (--visit_depth == 0)
        rwlock_unshare(visited);
}

void chunks_wait_for_readers(void)
{
    /* Both, because a reader may have chosen its lock a turn ago. */
    for (size_t round = 0; round < ARRAY_SIZE(visitor_locks); round++) {
        struct rwlock *lock = &visitor_locks[visitor_turn++ % 2];

        rwlock_acquire(lock);
        rwlock_release(lock);
    }
}

void world_forget_other_threads(void)
{
    rwlock_forget_readers(&mover_lock);
    rwlock_forget_readers(&fault_lock);
}
