#include "runtime/orphan.h"

#include <errno.h>
#include <linux/futex.h>
#include <time.h>
#include <unistd.h>

#include "background/loop.h"
#include "engine/uffd/handlers.h"
#include "os/fd.h"
#include "os/lifeline.h"
#include "os/mem.h"
#include "os/sys.h"
#include "os/thread.h"
#include "space/locks.h"
#include "space/tiers.h"

#define STACK_BYTES (256 * KIB)
#define START_PATIENCE_NS NS_PER_S

/* Lies at the low end of the thread's stack. */
struct standby {
    int pid;
    atomic_int tid; /* the kernel clears it when the thread has ended */
    atomic_bool dismissed;
    unsigned nested; /* vforks that the child has under way itself */
};

/* A vfork child shares this with the thread that made it. */
static __thread struct standby *own_standby;

/* Our copies would keep the child's pipes open after it has closed them. */
static void close_programs_descriptors(void)
{
    unsigned from = STDERR_FILENO + 1;

    sys_certain(SYS_close_range, STDIN_FILENO, STDOUT_FILENO, 0);
    for (int ours; (ours = fd_next_ours(from)) >= 0; from = (unsigned)ours + 1)
        sys_certain(SYS_close_range, from, ours - 1, 0);
    sys_certain(SYS_close_range, from, ~0U, 0);
}

/*
 * It has its own descriptors, because cold pages read as zeros once the last userfaultfd is closed.
 * Its thread-local storage is that of a thread in the parent, and not to be used while that lives.
 */
static int stand_by(void *argument)
{
    struct standby *standby = argument;

    close_programs_descriptors();
    if (!lifeline_inherit(&standby->dismissed))
        return 0;
    tiers.mode = TIERING_STOPPED; /* so that no fault waits for reclaim */
    /* If the parent died with the world stopped, this ends the child: see os/lock.h. */
    fault_lock_share();
    fault_lock_unshare();
    handlers_take_over();
}

void orphan_prepare(void)
{
    if (!lifeline_thread_pointer() && !thread_inside)
        background_await(START_PATIENCE_NS);
}

void orphan_start_standby(void)
{
    int saved_errno = errno;
    struct standby *standby;

    if (own_standby) {
        own_standby->nested++;
        return;
    }
    if (!handlers_are_needed() || !lifeline_thread_pointer() || !(standby = mem_map(STACK_BYTES)))
        return;
    standby->pid = (int)sys_certain(SYS_getpid);
    own_standby = standby;
    thread_clone(stand_by, standby, (char *)standby + STACK_BYTES, 0, lifeline_thread_pointer(),
                 &standby->tid);
    errno = saved_errno;
}

static void dismiss(struct standby *standby)
{
    standby->dismissed = true;
    /* A child that has called exec has no other thread left. */
    for (int tid; (tid = standby->tid);) {
        lifeline_wake();
        sys_certain(SYS_futex, &standby->tid, FUTEX_WAIT, tid,
                    &(struct timespec){.tv_nsec = NS_PER_MS});
    }
}

bool orphan_end_standby(void)
{
    struct standby *standby = own_standby;
    int tid = standby ? standby->tid : 0;

    if (!tid || standby->pid != sys_certain(SYS_getpid) || lifeline_is_cut())
        return false;
    dismiss(standby);
    thread_await_end(tid);
    return true;
}

void orphan_finish(void)
{
    struct standby *standby = own_standby;

    if (standby && standby->nested) {
        standby->nested--;
    } else if (standby) {
        own_standby = NULL;
        dismiss(standby);
        mem_unmap(standby, STACK_BYTES);
    }
}
