#include "background/fitness.h"

#include <sys/resource.h>

#include "engine/engine.h"
#include "move/stop.h"
#include "os/sys.h"
#include "os/tasks.h"

/* A thread takes a few microseconds to look at, so this comes to a ten-thousandth of a core. */
#define PAUSE_PER_THREAD_NS (50 * NS_PER_MS)

static const char *why_unfit(void)
{
    struct rlimit data = {RLIM_INFINITY, RLIM_INFINITY};

    if (engine_splits_vmas())
        sys(SYS_prlimit64, 0, RLIMIT_DATA, NULL, &data);
    if (data.rlim_cur != RLIM_INFINITY)
        return UNFIT_DATA_LIMIT;
    return tasks_any_is_real_time() ? UNFIT_REAL_TIME : NULL;
}

void fitness_check(unsigned threads)
{
    static uint64_t due_ns;
    const char *cause;

    if (tiers.mode == TIERING_STOPPED || sys_now_ns() < due_ns)
        return;
    due_ns = sys_now_ns() + threads * PAUSE_PER_THREAD_NS;
    cause = why_unfit();
    if (!cause)
        return;
    map_lock();
    tiering_stop(cause);
    map_unlock();
}
