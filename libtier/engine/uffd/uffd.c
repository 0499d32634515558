/*
 * The uffd engine. Absent and hidden pages are holes in a registered range (holes.h), and handler
 * threads serve their faults.
 */
#include <errno.h>
#include <fcntl.h>

#include "engine/chunk_state.h"
#include "engine/holes.h"
#include "engine/spans.h"
#include "engine/uffd/echoes.h"
#include "engine/uffd/events.h"
#include "engine/uffd/handlers.h"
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

/* The states there are stale, and the program may have written pages that are taken for void. */
static bool has_pending_event(struct run run)
{
    return events_touch((uintptr_t)run_start(run), run_bytes(run));
}

static struct pageset tighten(struct run run, enum access from, enum access to)
{
    return !has_pending_event(run) && spans_register(run.chunk) ? holes_tighten(run, from, to)
                                                                : none;
}

static struct pageset evict(struct run run, const void *expected, void *scratch)
{
    return has_pending_event(run) ? none : holes_evict(run, expected, scratch);
}

static unsigned settle(struct run run, enum access access, bool write)
{
    bool registered = pageset_has(&engine_state(run.chunk)->registered, run.first);

    if (registered && !has_pending_event(run))
        return holes_settle(run, access, write);
    if (userfault_zero(run_start(run), page_size, &(size_t){0}) < 0)
        return 0;
    /* It lies in a spanned mapping. */
    if (!registered)
        holes_register(run.chunk);
    return 1;
}

static bool prepare_span(const struct mapping *mapping)
{
    (void)mapping;
    echoes_expect_anywhere();
    return true;
}

/* The handler comes first, since making a chunk safe again can raise events. */
static int begin_in_child(void)
{
    int error = handlers_start_interim();

    if (!error)
        spans_after_fork();
    return error;
}

static int after_fork(void)
{
    return holes_after_fork(USERFAULT_THREADS, begin_in_child, holes_register);
}

const struct engine uffd_engine = {
    .name = "uffd",
    .mechanism = "uffd",
    .open = open_engine,
    .prepare = prepare,
    .start = start,
    .after_fork = after_fork,
    .tighten = tighten,
    .relax = holes_relax,
    .install = holes_install,
    .evict = evict,
    .settle = settle,
    .prepare_span = prepare_span,
    .release = spans_release,
    .set_trap = holes_set_trap,
};
