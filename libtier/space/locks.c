#include "space/locks.h"

#include <urcu/urcu-bp.h>

#include "os/sys.h"

#define FAULT_PATIENCE_NS (2 * NS_PER_S)

struct rwlock mover_lock;
struct rwlock fault_lock;

static struct lock map;
static __thread unsigned map_depth;
static struct event map_changed; /* released, or its holder stops the world */

static atomic_int stopper_tid;
static __thread bool stopped_faults;

static atomic_bool bare_reader_running;
static __thread bool is_bare_reader;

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

void fault_lock_share(void)
{
    if (stopped_faults)
        return;
    /* First, since registering needs a lock that a fork holds while it waits for fault_lock. */
    urcu_bp_register_thread();
    rwlock_share(&fault_lock);
}

void fault_lock_unshare(void)
{
    if (!stopped_faults)
        rwlock_unshare(&fault_lock);
}

void chunks_read_lock(void)
{
    if (!is_bare_reader)
        urcu_bp_read_lock();
}

void chunks_read_unlock(void)
{
    if (!is_bare_reader)
        urcu_bp_read_unlock();
}

void chunks_wait_for_readers(void)
{
    urcu_bp_synchronize_rcu();
}

void chunks_expect_bare_reader(void)
{
    bare_reader_running = true;
}

void chunks_read_bare(bool bare)
{
    is_bare_reader = bare;
    bare_reader_running = bare;
}

bool chunks_have_bare_reader(void)
{
    return bare_reader_running;
}

void chunks_before_fork(void)
{
    /* Registering later, in a fault of our own, would need the locks that we take next. */
    urcu_bp_register_thread();
    urcu_bp_before_fork();
}

void chunks_after_fork(bool child)
{
    if (child) {
        bare_reader_running = false;
        urcu_bp_after_fork_child();
    } else {
        urcu_bp_after_fork_parent();
    }
}
