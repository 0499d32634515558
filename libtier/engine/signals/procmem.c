#include "engine/signals/procmem.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>

#include "os/fd.h"
#include "os/log.h"
#include "os/sys.h"

static long reopen(void)
{
    return sys(SYS_openat, AT_FDCWD, "/proc/thread-self/mem", O_WRONLY | O_CLOEXEC);
}

long procmem_open(void)
{
    long fd = reopen();
    long page;
    long written;

    if (fd < 0)
        return fd;
    /* Hardened kernels let the file open, and then refuse such writes. */
    page = sys(SYS_mmap, NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    written = sys_failed(page) ? page : sys(SYS_pwrite64, fd, "", 1, page);
    if (!sys_failed(page))
        sys(SYS_munmap, page, 1);
    if (written == 1)
        return fd;
    sys_certain(SYS_close, fd);
    return written < 0 ? written : -EIO;
}

int procmem_keep(void)
{
    bool known_to_work = fd_get(FD_MEM) >= 0;
    int error;

    fd_close(FD_MEM);
    error = fd_keep(FD_MEM, known_to_work ? reopen() : procmem_open());
    if (error)
        log_info("cannot use /proc/self/mem (%s), so each fault costs a memory mapping",
                 sys_error_text(error));
    return 0;
}
