#include "os/solitude.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <sys/stat.h>

#include "os/fd.h"
#include "os/sys.h"
#include "os/thread.h"

/* After each no, one more question is skipped, up to so many. A thread of ours may be starting. */
#define MOST_SKIPPED 1024

/* A task directory has two links, and one more for each thread. */
#define DIRECTORY_LINKS 2

static atomic_bool is_shared ZEROED_IN_CHILD;
static __thread unsigned skipped, refusals;

void solitude_prepare(void)
{
    skipped = refusals = 0;
    fd_close(FD_TASKS);
    fd_keep(FD_TASKS,
            sys(SYS_openat, AT_FDCWD, "/proc/self/task", O_PATH | O_DIRECTORY | O_CLOEXEC));
}

void solitude_end(void)
{
    is_shared = true;
}

/* A thread of ours counts itself only while the kernel counts it too, so a doubt gives false. */
bool solitude_holds(void)
{
    unsigned ours = thread_own_count();
    struct stat tasks = {0};

    if (is_shared || thread_is_ours() || (skipped && skipped--))
        return false;
    sys(SYS_fstat, fd_get(FD_TASKS), &tasks);
    if (tasks.st_nlink == DIRECTORY_LINKS + 1 + ours && thread_own_count() == ours)
        return true;
    refusals += refusals < MOST_SKIPPED;
    skipped = refusals;
    return false;
}
