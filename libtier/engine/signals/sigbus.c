/*
 * The `sigbus` engine. Restricted pages are holes or write-protected, as under `uffd`, but the
 * userfaultfd needs no privilege: it raises SIGBUS, and the faulting thread serves itself.
 * Registered chunks merge with their neighbours, so neither a page nor a chunk costs a VMA.
 *
 * Such a userfaultfd fails a system call on any hole in a registered range, even one that the
 * program has simply not used yet. So every open page there is kept mapped: one without a frame
 * gets the kernel's zero page as a placeholder. That takes no memory, and the kernel serves the
 * first write by itself.
 *
 * In a mapping that is registered whole, placeholders for all would take too many page tables.
 * There only what the kernel may use has them: pinned pages get theirs here, and a hold reads each
 * page of its range.
 */
#include "engine/signals/sigbus.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>

#include "engine/chunk_state.h"
#include "engine/holes.h"
#include "engine/registration.h"
#include "engine/relay.h"
#include "engine/signals/signals.h"
#include "engine/staging.h"
#include "os/mem.h"
#include "os/numa.h"
#include "os/sys.h"
#include "space/directory.h"
#include "space/hold_table.h"

static const struct pageset none;

/* Held while a page that has no state is filled. */
static struct lock stray_lock;

/* Maps the zero page into the holes of a registered range. */
static void insist_zero_pages(char *start, size_t bytes)
{
    size_t done_bytes = 0;
    unsigned attempts = 0;

    for (int error; (error = userfault_zero(start, bytes, &done_bytes)) < 0;) {
        if (error == -EEXIST)
            done_bytes += page_size;
        else
            engine_must_retry(error, &attempts, "open an unused page");
    }
}

static void fill_holes(struct chunk *chunk, struct pageset pages)
{
    pages = pageset_common(&pages, &engine_state(chunk)->registered);
    for_each_run (run, chunk, &pages) {
        engine_state(chunk)->has_placeholders = true;
        insist_zero_pages(run_start(run), run_bytes(run));
    }
}

/* A stray page that is being filled must not gain a state, and leave, before that is done. */
static bool register_chunk(struct chunk *chunk)
{
    if (pageset_count(&engine_state(chunk)->registered) < chunk_count(chunk, IS_MANAGED)) {
        lock_acquire(&stray_lock);
        lock_release(&stray_lock);
    }
    return registration_add(chunk);
}

/* For those of `pages` that have no known frame, whether they are registered or not. */
static bool give_placeholders(struct chunk *chunk, struct pageset pages)
{
    pages = chunk_select(chunk, &pages, IS_EMPTY);
    for_each_run (run, chunk, &pages) {
        long error = sys(SYS_madvise, run_start(run), run_bytes(run), MADV_POPULATE_READ);

        engine_state(chunk)->has_placeholders = true;
        if (error == -EFAULT && register_chunk(chunk))
            fill_holes(chunk, run_pages(run));
        else if (error < 0)
            return false;
    }
    return true;
}

/*
 * Registers the chunk, and leaves `spared` without placeholders. The others get theirs first,
 * because a system call may be using them right now.
 */
static bool arm_sparing(struct chunk *chunk, const struct pageset *spared)
{
    struct pageset unused = chunk_select(chunk, NULL, IS_EMPTY);

    unused = pageset_without(&unused, &engine_state(chunk)->registered);
    unused = pageset_without(&unused, spared);
    return (pageset_is_empty(&unused) ||
            registration_is_whole((struct run){chunk, 0, CHUNK_PAGES}) ||
            give_placeholders(chunk, unused)) &&
           register_chunk(chunk);
}

static bool arm(struct chunk *chunk)
{
    return arm_sparing(chunk, &none);
}

static bool keep_mapped(uintptr_t start, uintptr_t end)
{
    bool done = true;

    for (uintptr_t at = start; done && at < end; at = align_up(at + 1, chunk_size)) {
        struct chunk *chunk = chunk_obtain(at);

        if (!chunk)
            return false;
        lock_acquire(&chunk->lock);
        done = give_placeholders(chunk, run_pages(run_within(chunk, start, end)));
        lock_release(&chunk->lock);
    }
    return done;
}

/* A longer hold stands for many small ones, whose places are not known. */
static bool keep_hold_mapped(uintptr_t start, uintptr_t end)
{
    return end - start <= HOLD_MOST_USED_BYTES && keep_mapped(start, end);
}

static bool prepare_whole(const struct mapping *mapping)
{
    hold_mode.touches = true;
    if (mapping->flags & MAPPING_KERNEL_PINNED)
        return keep_mapped(mapping->start, mapping->end);
    return holds_visit(mapping->start, mapping->end, keep_hold_mapped);
}

static struct pageset tighten(struct run run, enum access from, enum access to)
{
    struct pageset pages = run_pages(run);

    /* The mover is about to read pages, and an unwrapped discard may have left a hole there. */
    signals_expect_fault();
    if (!arm_sparing(run.chunk, to == ACCESS_ABSENT ? &pages : &none)) {
        if (to == ACCESS_ABSENT)
            fill_holes(run.chunk, pages);
        return none;
    }
    if (to != ACCESS_ABSENT || !engine_state(run.chunk)->has_placeholders)
        return holes_tighten(run, from, to);
    /* A placeholder cannot be dropped, since a write may have replaced it. It can be protected. */
    pages = holes_tighten(run, ACCESS_OPEN, ACCESS_READ);
    if (pageset_is_empty(&pages))
        fill_holes(run.chunk, run_pages(run));
    return pages;
}

static void relax(struct run run, enum access from, enum access to)
{
    struct pageset registered = run_pages(run);

    if (from != ACCESS_ABSENT) {
        holes_relax(run, from, to);
        return;
    }
    registered = pageset_common(&registered, &engine_state(run.chunk)->registered);
    for_each_run (part, run.chunk, &registered)
        holes_relax(part, ACCESS_READ, ACCESS_OPEN);
    /* A growing heap opens whole chunks, which are better off without placeholders. */
    if (chunk_count(run.chunk, IS_RESTRICTED) == run.count)
        registration_release((struct run){run.chunk, 0, CHUNK_PAGES});
    else
        fill_holes(run.chunk, registered);
}

/* Only UFFDIO_MOVE can tell more about a page than its protection and the holds did. */
static struct pageset evict(struct chunk *chunk, const struct pageset *pages,
                            const struct batch *expected, struct spent_frames *spent)
{
    return expected && userfault_can_move() ? holes_take(chunk, pages, expected, spent)
                                            : holes_discard(chunk, pages);
}

/* Those pages of a registered run that have no known frame, and that may be made to fault. */
static struct pageset may_be_gated(struct run run)
{
    struct pageset pages = run_pages(run);

    pages = pageset_common(&pages, &engine_state(run.chunk)->registered);
    pages = chunk_select(run.chunk, &pages, IS_EMPTY);
    pages = pageset_without(&pages, &run.chunk->pinned);
    holds_exclude(run.chunk, &pages);
    return pages;
}

/* The new holes stay, as those of discarded cold pages do. Their first use brings placeholders. */
static void discarded(struct run run)
{
    struct pageset pages = may_be_gated(run);

    for_each_run (part, run.chunk, &pages)
        run_set_state(part, PAGE_GATED);
    pages = run_pages(run);
    fill_holes(run.chunk, chunk_select(run.chunk, &pages, IS_EMPTY));
}

struct zero_test {
    const char *page;
    bool is_zero;
};

RACES_BY_DESIGN static void test_for_zeros(void *argument)
{
    struct zero_test *test = argument;

    test->is_zero = !test->page[0] && memcmp(test->page, test->page + 1, page_size - 1) == 0;
}

static bool reads_as_zeros(const char *page)
{
    struct zero_test test = {.page = page};

    signals_expect_fault();
    engine_read_locked(test_for_zeros, &test);
    return test.is_zero;
}

/* move_pages tells the zero page from a frame. Where it is denied, the contents must do. */
RACES_BY_DESIGN static void exclude_placeholders(struct chunk *chunk, struct pageset *present)
{
    const struct pageset candidates = engine_state(chunk)->has_placeholders ? *present : none;

    for_each_run (run, chunk, &candidates) {
        int nodes[CHUNK_PAGES];
        bool located = nodes_locate(run_start(run), run.count, nodes) == 0;

        for (unsigned at = 0; at < run.count; at++)
            if (located ? nodes[at] == -EFAULT : reads_as_zeros(run_start(run) + at * page_size))
                pageset_remove(present, run.first + at);
    }
}

/* Under write protection, a page that reads as zeros can go, whatever is mapped there. */
static void drop_if_zeros(struct run run)
{
    struct pageset kept = run_pages(run), zeros = none;
    unsigned char present[CHUNK_PAGES];

    if (sys(SYS_mincore, run_start(run), run_bytes(run), present) == 0)
        for (unsigned at = 0; at < run.count; at++)
            if ((present[at] & 1) && reads_as_zeros(run_start(run) + at * page_size))
                pageset_add(&zeros, run.first + at);
    for_each_run (part, run.chunk, &zeros) {
        run_set_state(part, PAGE_GATED);
        mem_discard(run_start(part), run_bytes(part));
    }
    kept = pageset_without(&kept, &zeros);
    for_each_run (part, run.chunk, &kept)
        holes_relax(part, ACCESS_READ, ACCESS_OPEN);
}

static void drop_placeholders(struct run run)
{
    struct pageset pages = tiering_is_on() ? may_be_gated(run) : none;

    for_each_run (part, run.chunk, &pages) {
        struct pageset protected = holes_tighten(part, ACCESS_OPEN, ACCESS_READ);

        if (!pageset_is_empty(&protected))
            drop_if_zeros(part);
    }
}

/* An open page is a hole only in a wholly registered mapping, or after a discard that passed no
 * wrapper. */
static unsigned settle(struct run run, enum access access, bool write)
{
    unsigned filled = holes_settle(run, access, write);

    if (!filled && hold_mode.touches)
        filled = userfault_zero(run_start(run), page_size, &(size_t){0}) == 0;
    /* Or a second such fault on this page would be taken for the program's own. */
    run.chunk->changes += filled;
    /* So would one after a failure for want of memory. */
    if (!filled)
        fill_holes(run.chunk, run_pages(run_head(run, 1)));
    return filled;
}

static void set_trap(char *page)
{
    signals_expect_fault();
    holes_set_trap(page);
}

static int begin_in_child(void)
{
    registration_after_fork();
    return 0;
}

static int after_fork(void)
{
    return holes_after_fork(USERFAULT_SIGBUS, begin_in_child, arm);
}

const struct engine sigbus_engine = {
    .mechanism = "sigbus",
    .uses_signals = true,
    .start = relay_start,
    .after_fork = after_fork,
    .tighten = tighten,
    .relax = relax,
    .install = holes_install,
    .evict = evict,
    .withdraw = holes_withdraw,
    .settle = settle,
    .discarded = discarded,
    .exclude_placeholders = exclude_placeholders,
    .drop_placeholders = drop_placeholders,
    .prepare_whole = prepare_whole,
    .release = registration_release,
    .set_trap = set_trap,
};

/* With no length, the kernel only says whether it knows the advice (Linux 5.14). */
static int try_populate(void)
{
    return (int)sys(SYS_madvise, 0, 0, MADV_POPULATE_READ);
}

bool sigbus_is_possible(void)
{
    uint64_t features;
    long fd = try_populate() ? -EINVAL : userfault_create(USERFAULT_SIGBUS, &features);

    if (fd >= 0)
        sys_certain(SYS_close, fd);
    return fd >= 0 && userfault_features_protect(features);
}

int sigbus_open(void)
{
    int error = try_populate();

    if (!error)
        error = userfault_open(USERFAULT_SIGBUS);
    if (!error)
        error = holes_prepare() ? staging_register() : -ENOMEM;
    if (error)
        userfault_close();
    return error;
}

bool sigbus_fill_stray(uintptr_t addr)
{
    const struct chunk *chunk;
    int error = -ENOENT;

    if (!hold_mode.touches || !mappings_contain(addr))
        return false;
    chunks_read_lock();
    lock_acquire(&stray_lock);
    chunk = chunk_find(addr);
    if (!chunk || page_state(chunk, page_index(addr)) == PAGE_FOREIGN)
        error = userfault_zero((char *)align_down(addr, page_size), page_size, &(size_t){0});
    lock_release(&stray_lock);
    chunks_read_unlock();
    return error == 0 || error == -ENOMEM;
}
