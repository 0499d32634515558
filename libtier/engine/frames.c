#include "engine/frames.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>

#include "engine/chunk_state.h"
#include "engine/staging.h"
#include "engine/userfault.h"
#include "os/mem.h"
#include "os/numa.h"
#include "os/sys.h"

/* Stands for the calling thread in place of a pidfd, from Linux 6.15. */
#define PIDFD_OF_SELF (-10000)

/* As many as a batch of single pages has. */
#define MAX_DISCARD_RANGES 64

static size_t offset_in(struct run whole, unsigned page)
{
    return (page - whole.first) * page_size;
}

/*
 * Mostly mlockall, or a failed discard, has left a stale frame at `to`. But UFFDIO_MOVE also says
 * EEXIST for a page that it has just moved, and then that frame is the only one. A copy back tells
 * them apart, since it fills only a hole.
 */
static void clear_destination(struct run page, char *to)
{
    bool protect = page_state(page.chunk, page.first) != PAGE_MAPPED;
    unsigned attempts = 0;
    int error;

    do
        error = userfault_copy(run_start(page), to, page_size, protect, &(size_t){0});
    while (error != -EEXIST && engine_must_retry(error, &attempts, "map a page again"));
    mem_discard(to, page_size);
}

struct pageset frames_take(struct run run, char *to, const char *expected)
{
    struct pageset taken = run_pages(run);
    unsigned cleared = CHUNK_PAGES;
    size_t done_bytes = 0;
    int error;

    while ((error = userfault_move(to, run_start(run), run_bytes(run), &done_bytes)) < 0) {
        unsigned page = run.first + (unsigned)(done_bytes / page_size);

        if (error == -EEXIST) {
            clear_destination((struct run){run.chunk, page, 1}, to + done_bytes);
            if (cleared != page) {
                cleared = page;
                continue;
            }
        }
        if (error == -EBUSY)
            pageset_add(&engine_state(run.chunk)->maybe_shared, page);
        pageset_remove(&taken, page);
        done_bytes += page_size;
    }
    for_each_page (page, &taken) {
        size_t offset = offset_in(run, page);

        /* Write protection does not stop a device that was given the page earlier. */
        if (expected && memcmp(to + offset, expected + offset, page_size) != 0) {
            frames_give((struct run){run.chunk, page, 1}, to + offset);
            pageset_remove(&taken, page);
        }
    }
    return taken;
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

static struct pageset discard_all(struct chunk *chunk, const struct pageset *pages)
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

bool frames_drop_by_move(void)
{
    /* Where handlers hear of each discard, ours too wait for them, at two thread switches each. */
    return engine_takes_frames() && !engine_fails_system_calls();
}

struct pageset frames_drop(struct chunk *chunk, const struct pageset *pages, char *scratch)
{
    struct pageset gone = {{0}};
    struct pageset rest;

    if (!engine_splits_vmas() && !frames_drop_by_move())
        return discard_all(chunk, pages);
    for_each_run (run, chunk, pages) {
        struct pageset part = engine->evict(run, NULL, scratch);

        gone = pageset_union(&gone, &part);
        scratch += run_bytes(run);
    }
    if (engine_splits_vmas())
        return gone;
    /* UFFDIO_MOVE refuses the frames that a fork has shared. */
    rest = pageset_without(pages, &gone);
    rest = discard_all(chunk, &rest);
    return pageset_union(&gone, &rest);
}

static uint64_t nodes_of(unsigned tier)
{
    return tier > 0 && tiers.several_nodes ? tiers.list[tier].nodes : 0;
}

/* Shared since a fork, or the zero page. A write gives us a frame of our own. */
static void unshare_frame(volatile char *page, unsigned tier)
{
    struct thread_placement saved = nodes_prefer_thread(nodes_of(tier));

    /*
     * A page that was in swap has brought its write protection along. Our own fault on it would
     * wait for the lock that we hold.
     */
    userfault_protect((char *)page, page_size, false, &(size_t){0});
    *page = *page;
    nodes_restore_thread(&saved);
}

static bool is_hole(const char *page)
{
    unsigned char present = 1;

    sys(SYS_mincore, page, page_size, &present);
    return !(present & 1);
}

void frames_give(struct run run, char *from)
{
    size_t done_bytes = 0, unshared_at = SIZE_MAX;
    unsigned attempts = 0;
    int error;

    while ((error = userfault_move(run_start(run), from, run_bytes(run), &done_bytes)) < 0) {
        if (error == -EEXIST && is_hole(from + done_bytes)) {
            done_bytes += page_size; /* it has moved after all: see clear_destination() */
        } else if ((error == -EBUSY || error == -ENOENT) && unshared_at != done_bytes) {
            unshare_frame(from + done_bytes, page_tier(run.chunk, run.first));
            unshared_at = done_bytes;
        } else if (!engine_must_retry(
                       userfault_copy(run_start(run), from, run_bytes(run), false, &done_bytes),
                       &attempts, "map a page again")) {
            mem_discard(from, run_bytes(run));
            return;
        }
    }
}

void frames_install(struct run run, const void *bytes, unsigned tier, enum access to)
{
    uint64_t nodes = tiers.bind_mappings ? nodes_of(tier) : 0;
    int error = nodes_prefer_range(run_start(run), run_bytes(run), nodes);

    engine->install(run, bytes, to);
    if (error)
        nodes_gather(run_start(run), run.count, nodes);
    else if (nodes)
        nodes_prefer_range(run_start(run), run_bytes(run), tiers.fast_nodes);
}

static struct pageset swap_by_move(struct run run, const struct swap *swap)
{
    char *outgoing = swap->keep_shadow ? staging_shadow(run) : swap->scratch;
    struct pageset taken = frames_take(run, outgoing, swap->unfilled ? NULL : swap->incoming);

    for_each_run (part, run.chunk, &taken) {
        size_t offset = offset_in(run, part.first);

        if (swap->unfilled)
            memcpy(swap->incoming + offset, outgoing + offset, run_bytes(part));
        frames_give(part, swap->incoming + offset);
        /*
         * A write can slip in before the protection. That is why a shadow is compared before use.
         */
        engine->relax(part, ACCESS_COPYING, swap->keep_shadow ? ACCESS_READ : ACCESS_OPEN);
    }
    return taken;
}

/*
 * Moves the frames of as many leading pages as it can, and leaves the source mapped. An mremap that
 * fails has already unmapped a fixed target. So whatever may fail happens on the way to an address
 * of the kernel's choice, and only whole VMAs go on from there.
 */
static unsigned remap(char *from, char *to, unsigned pages)
{
    unsigned stride = pages;
    unsigned done = 0;

    while (done < pages) {
        size_t bytes = min_u64(stride, pages - done) * page_size;
        long waiting = sys_own(SYS_mremap, from + done * page_size, bytes, bytes,
                               MREMAP_MAYMOVE | MREMAP_DONTUNMAP);

        if (waiting == -EFAULT && bytes > page_size) {
            stride = (unsigned)(bytes / page_size / 2);
            continue;
        }
        if (sys_failed(waiting))
            break;
        sys_own_insist("replace a frame", SYS_mremap, waiting, bytes, bytes,
                       MREMAP_MAYMOVE | MREMAP_FIXED, to + done * page_size);
        done += (unsigned)(bytes / page_size);
    }
    return done;
}

/*
 * The shadows were cut from this very place, so their VMA merges with its neighbours again. It has
 * lost its registration, and it is open.
 */
static struct pageset remap_from_shadow(struct run run)
{
    struct run done = run_head(run, remap(staging_shadow(run), run_start(run), run.count));
    struct pageset pages = run_pages(done);

    engine_state(run.chunk)->registered =
        pageset_without(&engine_state(run.chunk)->registered, &pages);
    run.chunk->own_vma = false;
    if (done.count)
        frames_drop_shadows(done);
    return pages;
}

static void shadow_by_remap(struct run run, const char *bytes)
{
    struct run done = run_head(run, remap(run_start(run), staging_shadow(run), run.count));
    struct run rest = run_after(run, done.count);

    sys_insist("keep a shadow", SYS_mprotect, staging_shadow(done), run_bytes(done),
               PROT_READ | PROT_WRITE);
    if (!rest.count)
        return;
    /* Out of VMAs. A copy serves as well. */
    memcpy(staging_shadow(rest), bytes + run_bytes(done), run_bytes(rest));
    nodes_gather(staging_shadow(rest), rest.count, nodes_of(page_tier(run.chunk, run.first)));
}

/*
 * Without UFFDIO_MOVE. Remapping the new frames would leave VMAs that never merge again, so they
 * are copied once more, now from the cache.
 */
static struct pageset swap_by_copy(struct run run, const struct swap *swap)
{
    struct pageset none = {{0}};
    struct pageset evicted;

    if (swap->from_shadow)
        return remap_from_shadow(run);
    if (!swap->keep_shadow) {
        evicted = engine->evict(run, swap->incoming, swap->scratch);
        for_each_run (part, run.chunk, &evicted)
            frames_install(part, swap->incoming + offset_in(run, part.first), swap->tier,
                           ACCESS_OPEN);
        return evicted;
    }
    /* Under mprotect the emptied range would read as zeros, unless it is hidden first. */
    if (engine_splits_vmas()) {
        evicted = engine->tighten(run, ACCESS_COPYING, ACCESS_HIDDEN);
        if (pageset_is_empty(&evicted))
            return none;
    }
    shadow_by_remap(run, swap->incoming);
    sys_own_insist("replace a frame", SYS_madvise, run_start(run), run_bytes(run), MADV_DONTNEED);
    frames_install(run, swap->incoming, swap->tier, ACCESS_READ);
    return run_pages(run);
}

struct pageset frames_swap(struct run run, const struct swap *swap)
{
    return userfault_can_move() ? swap_by_move(run, swap) : swap_by_copy(run, swap);
}

void frames_drop_shadows(struct run run)
{
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED;

    /* A fresh mapping also does away with the VMA that mremap brought here. */
    if (!userfault_can_move() && !sys_failed(sys(SYS_mmap, staging_shadow(run), run_bytes(run),
                                                 PROT_READ | PROT_WRITE, flags, -1, 0)))
        sys(SYS_madvise, staging_shadow(run), run_bytes(run), MADV_NOHUGEPAGE);
    else
        mem_discard(staging_shadow(run), run_bytes(run));
}
