#include "engine/frames.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>

#include "arch/cpu.h"
#include "engine/chunk_state.h"
#include "engine/hazards.h"
#include "engine/staging.h"
#include "engine/userfault.h"
#include "os/mem.h"
#include "os/numa.h"
#include "os/sys.h"

static atomic_uint forks;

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
    bool protect = !state_in(page_state(page.chunk, page.first), IS_WRITABLE);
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

void frames_note_fork(void)
{
    forks++;
}

/* UFFDIO_MOVE refuses a frame that was ever shared by a fork, until it has been written. */
static void unshare(struct chunk *chunk, const struct pageset *pages)
{
    struct engine_state *state = engine_state(chunk);
    struct pageset shared, shadowed;

    lock_acquire(&chunk->lock);
    if (state->forks_seen != forks)
        state->maybe_shared = chunk_select(chunk, NULL, IS_AT_REST);
    state->forks_seen = forks;
    shared = pageset_common(pages, &state->maybe_shared);
    state->maybe_shared = pageset_without(&state->maybe_shared, &shared);
    shadowed = chunk_select(chunk, &shared, IS_SHADOWED);
    for_each_run (run, chunk, &shadowed) {
        engine->relax(run, ACCESS_READ, ACCESS_OPEN);
        run_set_state(run, PAGE_STALE);
    }
    shared = chunk_select(chunk, &shared, IS_WRITABLE);
    lock_release(&chunk->lock);
    /* This may fault, which is why the chunk is not locked. */
    for_each_run (run, chunk, &shared)
        sys(SYS_madvise, run_start(run), run_bytes(run), MADV_POPULATE_WRITE);
}

bool frames_prepare(struct chunk *chunk, const struct pageset *pages)
{
    if (!hazards_allow(chunk))
        return false;
    if (userfault_can_move())
        unshare(chunk, pages);
    return true;
}

/* A thread may unmap the pages without a wrapper, which `uffd` hears of too late for a memcpy. */
struct pageset frames_read(struct chunk *chunk, const struct pageset *pages, struct batch to)
{
    struct iovec sources[BATCH_PAGES], targets[BATCH_PAGES];
    struct pageset read = *pages;
    long result = -ENOSYS;
    size_t count = 0;

    for_each_run (run, chunk, pages) {
        sources[count] = (struct iovec){run_start(run), run_bytes(run)};
        targets[count++] = (struct iovec){batch_page(to, run.first), run_bytes(run)};
    }
    if (count && !engine->uses_signals)
        result =
            sys(SYS_process_vm_readv, sys_certain(SYS_gettid), targets, count, sources, count, 0);
    if (result < 0 && result != -EFAULT) {
        for (size_t at = 0; at < count; at++)
            cpu_copy(targets[at].iov_base, sources[at].iov_base, sources[at].iov_len);
        return read;
    }
    for_each_page (page, pages)
        if ((result -= (long)page_size) < 0)
            pageset_remove(&read, page);
    return read;
}

/* A write meanwhile aborts the move, so what this says then does not matter. */
RACES_BY_DESIGN static bool equals_shadow(struct run page)
{
    const uint64_t *words = (uint64_t *)run_start(page), *shadow = (uint64_t *)staging_shadow(page);
    uint64_t differing = 0;

    for (size_t at = 0; at < BASE_PAGE_BYTES / sizeof(*words); at++)
        differing |= words[at] ^ shadow[at];
    return !differing;
}

struct pageset frames_unlike_shadows(struct chunk *chunk, const struct pageset *pages)
{
    struct pageset unlike = {{0}};

    for_each_page (page, pages)
        if (!userfault_can_move() && !equals_shadow((struct run){chunk, page, 1}))
            pageset_add(&unlike, page);
    return unlike;
}

struct pageset frames_stage(struct chunk *chunk, const struct pageset *pages, struct batch to,
                            bool blocking)
{
    bool fills_later = blocking && userfault_can_move();

    for_each_run (run, chunk, pages)
        if (run.count > 1 || fills_later)
            sys(SYS_madvise, batch_page(to, run.first), run_bytes(run), MADV_POPULATE_WRITE);
    return fills_later ? *pages : frames_read(chunk, pages, to);
}

static struct pageset swap_by_move(struct run run, const struct swap *swap)
{
    bool unfilled = swap->blocking && !swap->from_shadow;
    char *outgoing =
        swap->keep_shadow ? staging_shadow(run) : spent_frames_reserve(swap->spent, run.count);
    struct pageset taken =
        frames_take(run, outgoing, unfilled || swap->is_equal ? NULL : swap->incoming);

    for_each_run (part, run.chunk, &taken) {
        size_t offset = offset_in(run, part.first);

        if (unfilled)
            memcpy(swap->incoming + offset, outgoing + offset, run_bytes(part));
        /* A frame that is moved in is writable at first. A copy from the cache never is. */
        if (swap->keep_shadow) {
            frames_install(part, swap->incoming + offset, swap->tier, ACCESS_READ);
        } else {
            frames_give(part, swap->incoming + offset);
            engine->relax(part, ACCESS_READ, ACCESS_OPEN);
        }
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
    struct pageset pages = run_pages(run), evicted;

    if (swap->from_shadow)
        return remap_from_shadow(run);
    if (!swap->keep_shadow) {
        evicted = engine->evict(run.chunk, &pages, NULL, swap->spent);
        for_each_run (part, run.chunk, &evicted)
            frames_install(part, swap->incoming + offset_in(run, part.first), swap->tier,
                           ACCESS_OPEN);
        return evicted;
    }
    /* Under `sigsegv` the emptied range would read as zeros, unless it is hidden first. */
    if (engine_splits_vmas()) {
        evicted = engine->tighten(run, ACCESS_READ, ACCESS_HIDDEN);
        if (pageset_is_empty(&evicted))
            return evicted;
    }
    shadow_by_remap(run, swap->incoming);
    sys_own_insist("replace a frame", SYS_madvise, run_start(run), run_bytes(run), MADV_DONTNEED);
    frames_install(run, swap->incoming, swap->tier, ACCESS_READ);
    return pages;
}

struct pageset frames_swap(struct run run, struct swap *swap)
{
    swap->may_stray = !userfault_can_move() || swap->keep_shadow;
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

/* Frames that were only copied to are used again. */
void frames_drop_withdrawn(char *to, unsigned pages)
{
    if (userfault_can_move())
        mem_discard(to, pages * page_size);
}
