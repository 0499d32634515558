#include "engine/signals/guards.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "os/sys.h"

/* The page is read as a path: an empty one if it can be read at all. */
static bool is_unreadable(long page)
{
    return sys(SYS_openat, AT_FDCWD, page, O_RDONLY | O_CLOEXEC) == -EFAULT;
}

bool guards_work(void)
{
    long page = sys(SYS_mmap, NULL, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    bool work;

    if (sys_failed(page))
        return false;
    work = sys(SYS_madvise, page, 1, ADVICE_GUARD_INSTALL) == 0 && is_unreadable(page) &&
           sys(SYS_madvise, page, 1, ADVICE_GUARD_REMOVE) == 0 && !is_unreadable(page);
    sys(SYS_munmap, page, 1);
    return work;
}
