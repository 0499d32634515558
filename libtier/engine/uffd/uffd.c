/*
 * The uffd engine. Absent and hidden pages are holes in a range that is registered for missing
 * faults; hidden frames wait in the chunk's staging area. Only chunks with a restricted page are
 * registered, so elsewhere the kernel serves first touches by itself.
 */
#include <errno.h>
#include <fcntl.h>

#include "engine/holes.h"
#include "engine/uffd/handlers.h"
#include "engine/vmas.h"
#include "os/fd.h"
#include "os/sys.h"

static const struct pageset none;

static int open_engine(void)
{
    int error = userfault_open(USERFAULT_THREADS);

    if (!error)
        fd_keep(FD_UFFD_DEVICE, sys(SYS_openat, AT_FDCWD, "/dev/userfaultfd", O_RDWR | O_CLOEXEC));
    return error;
}

static void prepare(void)
{
    holes_prepare();
}

static int start(void)
{
    return holes_prepare() ? handlers_start() : -ENOMEM;
}

static struct pageset tighten(struct run run, enum access from, enum access to)
{
    return chunk_isolate(run.chunk) && holes_register(run.chunk) ? holes_tighten(run, from, to)
                                                                 : none;
}

static int after_fork(void)
{
    bool armed;
    int error = holes_after_fork(USERFAULT_THREADS, holes_register, &armed);

    if (!error && armed)
        error = handlers_start_interim();
    if (error)
        userfault_close();
    return error;
}

const struct engine uffd_engine = {
    .name = "uffd",
    .open = open_engine,
    .prepare = prepare,
    .start = start,
    .after_fork = after_fork,
    .tighten = tighten,
    .relax = holes_relax,
    .install = holes_install,
    .evict = holes_evict,
    .settle = holes_settle,
    .release = holes_release,
    .set_trap = holes_set_trap,
};
