#include "os/lifeline.h"

#include <limits.h>
#include <linux/futex.h>
#include <time.h>

#include "os/sys.h"

/* The kernel wakes only one sleeper, which may be about to exec. The others find out this late. */
#define RECHECK_NS 100000000

static struct lifeline {
    atomic_uint alive; /* the kernel clears it, and wakes it as a shared futex */
    atomic_bool inherited;
    void *_Atomic thread_pointer;
} line ZEROED_IN_CHILD;

void lifeline_take(void)
{
    line.alive = 1;
    sys_certain(SYS_set_tid_address, &line.alive);
    line.thread_pointer = __builtin_thread_pointer();
}

void lifeline_let_go(void)
{
    sys_certain(SYS_set_tid_address, NULL);
}

void *lifeline_thread_pointer(void)
{
    return line.thread_pointer;
}

void lifeline_forget(void)
{
    line.thread_pointer = NULL;
}

bool lifeline_is_cut(void)
{
    return line.inherited || (line.thread_pointer && !line.alive);
}

bool lifeline_inherit(const atomic_bool *cancelled)
{
    const struct timespec timeout = {0, RECHECK_NS};

    while (!*cancelled) {
        if (!line.alive) {
            line.inherited = true;
            if (!atomic_exchange(&line.alive, 1)) {
                sys_certain(SYS_set_tid_address, &line.alive);
                return true;
            }
        }
        sys_certain(SYS_futex, &line.alive, FUTEX_WAIT, 1, &timeout);
    }
    return false;
}

void lifeline_wake(void)
{
    sys_certain(SYS_futex, &line.alive, FUTEX_WAKE, INT_MAX);
}
