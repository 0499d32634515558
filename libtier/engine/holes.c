#include "engine/holes.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>

#include "arch/cpu.h"
#include "engine/chunk_state.h"
#include "engine/frames.h"
#include "engine/staging.h"
#include "os/mem.h"
#include "os/numa.h"
#include "os/sys.h"
#include "space/directory.h"
#include "space/hold_table.h"

/* Stands for the calling thread in place of a pidfd, from Linux 6.15. */
#define PIDFD_OF_SELF (-10000)

/* As many as a batch of single pages has. */
#define MAX_DISCARD_RANGES 64

static const struct pageset none;

/* Never written, and so no memory: the source for pages that a write finds missing. */
static char *zeros;

bool holes_prepare(void)
{
    if (!zeros)
        zeros = mem_map(chunk_size);
    return zeros;
}

bool holes_register(struct chunk *chunk)
{
    struct pageset unregistered = pageset_range(0, CHUNK_PAGES);

    unregistered = pageset_without(&unregistered, &engine_state(chunk)->registered);
    unregistered = chunk_select(chunk, &unregistered, IS_MANAGED);
    for_each_run (run, chunk, &unregistered) {
        struct pageset pages = run_pages(run);

        if (userfault_register(run_start(run), run_bytes(run), true) < 0)
            return false;
        engine_state(chunk)->registered = pageset_union(&engine_state(chunk)->registered, &pages);
    }
    return true;
}

static bool protect(struct run run)
{
    size_t done_bytes = 0;

    if (userfault_protect(run_start(run), run_bytes(run), true, &done_bytes) == 0)
        return true;
    userfault_insist_protect(run_start(run), done_bytes, false);
    return false;
}

static long discard(struct run run)
{
    return sys_own(SYS_madvise, run_start(run), run_bytes(run), MADV_DONTNEED);
}

/* One call, and on recent kernels one flush of the TLB. False if any range may be left. */
static bool discard_at_once(struct chunk *chunk, const struct pageset *pages)
{
    static atomic_bool refused;
    struct iovec ranges[MAX_DISCARD_RANGES];
    size_t count = 0;
    long result;

    for_each_run (run, chunk, pages) {
        if (refused || count == ARRAY_SIZE(ranges))
            return false;
        ranges[count++] = (struct iovec){run_start(run), run_bytes(run)};
    }
    if (count < 2)
        return false;
    result = sys_own(SYS_process_madvise, PIDFD_OF_SELF, ranges, count, MADV_DONTNEED, 0);
    if (result == -EBADF || result == -ENOSYS || result == -EPERM)
        refused = true;
    return result == (long)(pageset_count(pages) * page_size);
}

/* Adds the stored pages that lie between two of `pages`. They have no frames to lose. */
static struct pageset bridge_holes(struct chunk *chunk, const struct pageset *pages)
{
    struct pageset bridged = *pages;

    for_each_run (run, chunk, pages) {
        unsigned end = run_end(run);

        while (end < CHUNK_PAGES && page_state(chunk, end) == PAGE_STORED)
            end++;
        if (end < CHUNK_PAGES && pageset_has(pages, end)) {
            struct pageset gap = pageset_range(run_end(run), end);

            bridged = pageset_union(&bridged, &gap);
        }
    }
    return bridged;
}

struct pageset holes_discard(struct chunk *chunk, const struct pageset *pages)
{
    struct pageset gone = bridge_holes(chunk, pages);

    if (discard_at_once(chunk, &gone))
        return *pages;
    for_each_run (run, chunk, &gone) {
        if (discard(run) == 0)
            continue;
        /* Part of the run was locked behind our back, and what lies before it is gone already. */
        for (unsigned page = run.first; page < run_end(run); page++)
            if (discard((struct run){chunk, page, 1}) < 0)
                pageset_remove(&gone, page);
    }
    return pageset_common(&gone, pages);
}

static void copy_to_staging(void *argument)
{
    const struct run *run = argument;

    cpu_copy(staging_hidden(*run), run_start(*run), run_bytes(*run));
}

static struct pageset hide_by_copy(struct run run, enum access from)
{
    unsigned tier = page_tier(run.chunk, run.first);
    struct pageset left = run_pages(run), hidden;
    struct thread_placement saved;

    if (from == ACCESS_OPEN && !protect(run))
        return none;
    saved = nodes_prefer_thread(tiers.several_nodes ? tiers.list[tier].nodes : 0);
    engine_read_locked(copy_to_staging, &run);
    nodes_restore_thread(&saved);
    hidden = holes_discard(run.chunk, &left);
    left = from == ACCESS_OPEN ? pageset_without(&left, &hidden) : none;
    for_each_run (part, run.chunk, &left)
        userfault_insist_protect(run_start(part), run_bytes(part), false);
    return hidden;
}

struct pageset holes_tighten(struct run run, enum access from, enum access to)
{
    if (to == ACCESS_ABSENT)
        return run_pages(run);
    if (to != ACCESS_HIDDEN)
        return from != ACCESS_OPEN || protect(run) ? run_pages(run) : none;
    if (!chunk_obtain_staging(run.chunk))
        return none;
    return userfault_can_move() ? frames_take(run, staging_hidden(run), NULL)
                                : hide_by_copy(run, from);
}

void holes_install(struct run run, const void *bytes, enum access to)
{
    size_t done_bytes = 0;

    engine_insist("bring a page back", userfault_copy(run_start(run), bytes, run_bytes(run),
                                                      to != ACCESS_OPEN, &done_bytes));
}

void holes_relax(struct run run, enum access from, enum access to)
{
    unsigned copy_tier = page_copy_tier(run.chunk, run.first);
    /* A frame that is moved in is writable at first, and a write then would outdate the shadow. */
    bool guards_shadow = to == ACCESS_READ && copy_tier && !tier_is_compressed(copy_tier);

    if (from == ACCESS_ABSENT)
        return;
    if (from != ACCESS_HIDDEN) {
        userfault_insist_protect(run_start(run), run_bytes(run), to != ACCESS_OPEN);
    } else if (to != ACCESS_ABSENT && userfault_can_move() && !guards_shadow) {
        frames_give(run, staging_hidden(run));
        if (to != ACCESS_OPEN)
            userfault_insist_protect(run_start(run), run_bytes(run), true);
    } else {
        if (to != ACCESS_ABSENT)
            frames_install(run, staging_hidden(run), page_tier(run.chunk, run.first), to);
        mem_discard(staging_hidden(run), run_bytes(run));
    }
}

struct pageset holes_take(struct chunk *chunk, const struct pageset *pages,
                          const struct batch *expected, struct spent_frames *spent)
{
    struct pageset gone = none;

    for_each_run (run, chunk, pages) {
        struct pageset taken = frames_take(run, spent_frames_reserve(spent, run.count),
                                           expected ? batch_page(*expected, run.first) : NULL);

        gone = pageset_union(&gone, &taken);
    }
    return gone;
}

/* I/O that began just before the frames were taken may still write to them: see holds_select(). */
static struct pageset withdraw_by_move(struct run run, char *to)
{
    struct pageset taken = frames_take(run, to, NULL), held = holds_select(run.chunk, &taken);

    for_each_run (part, run.chunk, &held)
        frames_give(part, to + (part.first - run.first) * page_size);
    return pageset_without(&taken, &held);
}

struct reading {
    struct iovec from, to;
    bool done;
};

/* A discard that passed no wrapper may have left a hole, and a signal handler must not fault. */
static void read_through_kernel(void *argument)
{
    struct reading *reading = argument;

    reading->done = sys(SYS_process_vm_readv, sys_certain(SYS_gettid), &reading->to, 1,
                        &reading->from, 1, 0) == (long)reading->from.iov_len;
}

static struct pageset withdraw_by_copy(struct run run, char *to)
{
    struct reading reading = {{run_start(run), run_bytes(run)}, {to, run_bytes(run)}, false};
    struct pageset left = run_pages(run), gone = none, held;

    if (!protect(run))
        return none;
    held = holds_select(run.chunk, &left);
    if (pageset_is_empty(&held))
        engine_read_locked(read_through_kernel, &reading);
    if (reading.done)
        gone = holes_discard(run.chunk, &left);
    left = pageset_without(&left, &gone);
    for_each_run (part, run.chunk, &left)
        userfault_insist_protect(run_start(part), run_bytes(part), false);
    return gone;
}

struct pageset holes_withdraw(struct run run, char *to)
{
    struct pageset unregistered = run_pages(run);

    unregistered = pageset_without(&unregistered, &engine_state(run.chunk)->registered);
    if (!pageset_is_empty(&unregistered))
        return none;
    return (userfault_can_move() ? withdraw_by_move : withdraw_by_copy)(run, to);
}

unsigned holes_settle(struct run run, enum access access, bool write)
{
    size_t done_bytes = 0;

    if (!pageset_has(&engine_state(run.chunk)->registered, run.first))
        return 0;
    if (!write ||
        (userfault_copy(run_start(run), zeros, run_bytes(run), false, &done_bytes) != -EEXIST &&
         !done_bytes))
        userfault_zero(run_start(run), run_bytes(run), &done_bytes);
    /* mremap carries the write-protect bit of a shadow back with it. */
    if (!done_bytes && write && access == ACCESS_OPEN)
        userfault_protect(run_start(run), page_size, false, &(size_t){0});
    return (unsigned)(done_bytes / page_size);
}

/* The loop is written out, since ThreadSanitizer would still check a function that this calls. */
RACES_BY_DESIGN bool holes_are_registered_at(uintptr_t addr)
{
    const struct chunk *chunk = addr < ADDRESS_END ? chunk_find(addr) : NULL;
    uint64_t any = 0;

    for (unsigned word = 0; chunk && word < PAGESET_WORDS; word++)
        any |= engine_state(chunk)->registered.words[word];
    return any;
}

void holes_release(struct run run)
{
    struct pageset pages = run_pages(run);

    pages = pageset_common(&pages, &engine_state(run.chunk)->registered);
    for_each_run (part, run.chunk, &pages)
        engine_insist("stop catching faults",
                      userfault_unregister(run_start(part), run_bytes(part)));
    engine_state(run.chunk)->registered =
        pageset_without(&engine_state(run.chunk)->registered, &pages);
}

static int rearm(struct chunk *chunk, bool (*arm)(struct chunk *))
{
    struct pageset shadowed = chunk_select(chunk, NULL, IS_SHADOWED);
    struct pageset holes =
        chunk_select(chunk, NULL, chunk->wants_huge ? IS_WATCHED | IS_STORED : 0);

    if (!arm(chunk))
        return -ENOMEM;
    /* Until just now, khugepaged was free to fill them with zeros. */
    for_each_run (run, chunk, &holes)
        sys_own_insist("protect a child's memory", SYS_madvise, run_start(run), run_bytes(run),
                       MADV_DONTNEED);
    /* The child has run without write protection, so a copy may differ by now. */
    for_each_run (run, chunk, &shadowed)
        run_set_state(run, PAGE_STALE);
    return 0;
}

int holes_after_fork(enum userfault_kind kind, int (*begin)(void), bool (*arm)(struct chunk *))
{
    int error = userfault_open(kind);
    bool begun = false;

    if (!error)
        error = staging_register();
    for_each_chunk (chunk, 0, ADDRESS_END) {
        if (pageset_is_empty(&engine_state(chunk)->registered))
            continue;
        engine_state(chunk)->registered = none;
        if (error || !chunk_count(chunk, IS_RESTRICTED))
            continue;
        error = begun ? 0 : begin();
        begun = true;
        if (!error)
            error = rearm(chunk, arm);
    }
    if (error)
        userfault_close();
    return error;
}

void holes_set_trap(char *page)
{
    if (userfault_register(page, page_size, true) == 0)
        mem_discard(page, page_size);
}
