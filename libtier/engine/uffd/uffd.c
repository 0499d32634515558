/*
 * The `uffd` engine. Absent and hidden pages are holes in a registered range (holes.h), and handler
 * threads serve their faults.
 */
#include <errno.h>

#include "engine/chunk_state.h"
#include "engine/holes.h"
#include "engine/registration.h"
#include "engine/uffd/echoes.h"
#include "engine/uffd/events.h"
#include "engine/uffd/handlers.h"
#include "space/hold_table.h"

static const struct pageset none;

static int start(void)
{
    return holes_prepare() ? handlers_start() : -ENOMEM;
}

/* The states there are stale, and the program may have written pages that are taken for void. */
static bool has_pending_event(struct run run)
{
    return events_touch((uintptr_t)run_start(run), run_bytes(run));
}

/*
 * Without UFFDIO_MOVE a page is hidden by copying it, which would lose what I/O in flight is yet to
 * write. So it is protected first, and the holds are read after that: see holds_select().
 */
static struct pageset hide_open_by_copy(struct run run)
{
    struct pageset protected = holes_tighten(run, ACCESS_OPEN, ACCESS_READ);
    struct pageset held = holds_select(run.chunk, &protected);
    struct pageset hidden = none;

    if (!pageset_is_empty(&protected) && pageset_is_empty(&held))
        hidden = holes_tighten(run, ACCESS_READ, ACCESS_HIDDEN);
    protected = pageset_without(&protected, &hidden);
    for_each_run (part, run.chunk, &protected)
        holes_relax(part, ACCESS_READ, ACCESS_OPEN);
    return hidden;
}

static struct pageset tighten(struct run run, enum access from, enum access to)
{
    if (has_pending_event(run) || !registration_add(run.chunk))
        return none;
    if (from == ACCESS_OPEN && to == ACCESS_HIDDEN && !userfault_can_move())
        return hide_open_by_copy(run);
    return holes_tighten(run, from, to);
}

/* A discard of ours raises an event too, and waits two thread switches for it. A move does not. */
static struct pageset evict(struct chunk *chunk, const struct pageset *pages,
                            const struct batch *expected, struct spent_frames *spent)
{
    struct pageset left = *pages, gone = none;

    for_each_run (run, chunk, pages) {
        struct pageset touched = has_pending_event(run) ? run_pages(run) : none;

        left = pageset_without(&left, &touched);
    }
    if (!userfault_can_move())
        return holes_discard(chunk, &left);
    gone = holes_take(chunk, &left, expected, spent);
    /* UFFDIO_MOVE refuses the frames that a fork has shared. Unwritten ones can go all the same. */
    left = expected ? none : pageset_without(&left, &gone);
    left = holes_discard(chunk, &left);
    return pageset_union(&gone, &left);
}

static struct pageset withdraw(struct run run, char *to)
{
    return has_pending_event(run) ? none : holes_withdraw(run, to);
}

static unsigned settle(struct run run, enum access access, bool write)
{
    bool registered = pageset_has(&engine_state(run.chunk)->registered, run.first);

    if (registered && !has_pending_event(run))
        return holes_settle(run, access, write);
    if (userfault_zero(run_start(run), page_size, &(size_t){0}) < 0)
        return 0;
    /* It lies in a wholly registered mapping. */
    if (!registered)
        holes_register(run.chunk);
    return 1;
}

static bool prepare_whole(const struct mapping *mapping)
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
        registration_after_fork();
    return error;
}

static int after_fork(void)
{
    return holes_after_fork(USERFAULT_THREADS, begin_in_child, holes_register);
}

const struct engine uffd_engine = {
    .mechanism = "uffd",
    .start = start,
    .after_fork = after_fork,
    .tighten = tighten,
    .relax = holes_relax,
    .install = holes_install,
    .evict = evict,
    .withdraw = withdraw,
    .settle = settle,
    .prepare_whole = prepare_whole,
    .release = registration_release,
    .set_trap = holes_set_trap,
};
