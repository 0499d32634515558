#include "move/restore.h"

#include <errno.h>
#include <string.h>

#include "engine/frames.h"
#include "engine/staging.h"
#include "engine/vmas.h"
#include "move/chunk_state.h"
#include "move/window.h"
#include "os/log.h"
#include "os/mem.h"
#include "os/numa.h"
#include "os/sys.h"

static void check_decoded(int error, unsigned tier, uintptr_t addr)
{
    if (error)
        log_fatal("the stored copy of the page at %#lx, in tier %u (%s), %s%s. "
                  "Stopping, so that the program sees no wrong data",
                  addr, tier, tiers.list[tier].name,
                  error == -EBADMSG ? "fails its checksum" : "cannot be read: ",
                  error == -EBADMSG ? "" : sys_error_text(error));
}

void copy_decode(struct page page, uintptr_t addr, void *bytes)
{
    if (page.filled) {
        for (size_t word = 0; word < page_size / sizeof(page.handle); word++)
            ((uint64_t *)bytes)[word] = page.handle;
    } else {
        check_decoded(store_get(tiers.list[page.copy_tier].store, page.handle, bytes),
                      page.copy_tier, addr);
    }
}

/* Decodes the copies of neighbouring pages of one tier. Needs no lock while they are held. */
static void decode_copies(const struct page *pages, unsigned count, uintptr_t addr, char *bytes)
{
    for (unsigned at = 0; at < count;) {
        uint64_t handles[STORE_BATCH_PAGES];
        unsigned together = 0;

        for (; at + together < count && !pages[at + together].filled; together++)
            handles[together] = pages[at + together].handle;
        /* Singly, after a failure, to name the page. */
        if (together < 2 || store_get_many(tiers.list[pages->copy_tier].store, handles, together,
                                           bytes + at * page_size) < 0) {
            copy_decode(pages[at], addr + at * page_size, bytes + at * page_size);
            together = 1;
        }
        at += together;
    }
}

static void drop_copies(struct run run, enum page_state state, unsigned tier)
{
    unsigned copy_tier = page_copy_tier(run.chunk, run.first);

    for (unsigned index = run.first; index < run_end(run); index++) {
        struct page was = page_get(run.chunk, index);

        page_set(run.chunk, index, (struct page){.state = state, .tier = tier});
        if (copy_tier && tier_is_compressed(copy_tier) && !was.filled)
            store_drop(tiers.list[copy_tier].store, was.handle);
    }
    if (copy_tier && !tier_is_compressed(copy_tier))
        frames_drop_shadows(run);
}

void run_drop_copies(struct run run, enum page_state state)
{
    drop_copies(run, state, state_in(state, IS_IN_USE) ? page_tier(run.chunk, run.first) : 0);
}

static void install(struct run run, const char *bytes, enum want want, unsigned tier)
{
    struct chunk *chunk = run.chunk;
    enum page_state state = want == WANT_STALE || want == WANT_KEPT                ? PAGE_STALE
                            : want == WANT_READ && tiers.shadow && tiering_is_on() ? PAGE_SHADOWED
                                                                                   : PAGE_MAPPED;

    frames_install(run, bytes, tier, state == PAGE_SHADOWED ? ACCESS_READ : ACCESS_OPEN);
    chunk->domain->counters.promotions += run.count;
    if (state == PAGE_MAPPED) {
        drop_copies(run, state, tier);
        return;
    }
    for (unsigned index = run.first; index < run_end(run); index++) {
        struct page page = page_get(chunk, index);

        page.state = state;
        page.tier = tier;
        page_set(chunk, index, page);
    }
    if (want == WANT_STALE)
        window_add(run, bytes);
}

/*
 * Reads from a device with the chunk unlocked, and returns the pages that are unchanged afterwards.
 * A retained handle is given to no other object, so a page that has it still has those bytes.
 */
static struct pageset decode_unlocked(struct run run, const struct page *pages, char *bytes)
{
    struct store *store = tiers.list[pages->copy_tier].store;
    struct pageset unchanged = {{0}};

    for (unsigned at = 0; at < run.count; at++)
        if (!pages[at].filled)
            store_retain(store, pages[at].handle);
    lock_release(&run.chunk->lock);
    decode_copies(pages, run.count, (uintptr_t)run_start(run), bytes);
    lock_acquire(&run.chunk->lock);
    for (unsigned at = 0; at < run.count; at++) {
        struct page now = page_get(run.chunk, run.first + at);

        if (now.state == PAGE_STORED && page_has_copy_of(now, pages[at]))
            pageset_add(&unchanged, run.first + at);
        if (!pages[at].filled)
            store_release(store, pages[at].handle);
    }
    return unchanged;
}

/* Up to STORE_BATCH_PAGES of one tier. Not inlined, so that its buffer goes when it returns. */
__attribute__((noinline)) static void load(struct run run, enum want want, unsigned tier,
                                           bool may_unlock)
{
    char *bytes = __builtin_alloca(run_bytes(run));
    struct page pages[STORE_BATCH_PAGES] = {0};
    struct pageset decoded = run_pages(run);

    for (unsigned at = 0; at < run.count; at++)
        pages[at] = page_get(run.chunk, run.first + at);
    if (may_unlock && tier_is_on_device(pages->copy_tier))
        decoded = decode_unlocked(run, pages, bytes);
    else
        decode_copies(pages, run.count, (uintptr_t)run_start(run), bytes);
    for_each_run (part, run.chunk, &decoded)
        install(part, bytes + (part.first - run.first) * page_size, want, tier);
}

/* For WATCHED, SHADOWED and MOVING pages. */
static void open_resident(struct run run, enum want want)
{
    struct page page = page_get(run.chunk, run.first);
    enum page_state next = page.copy_tier && want != WANT_WRITE ? PAGE_STALE : PAGE_MAPPED;

    if (page.state != PAGE_WATCHED && want == WANT_READ)
        return;
    /* This is the abort. The mover may be reading the copy, and frees it when it commits. */
    if (page.state == PAGE_MOVING)
        next = page.copy_tier ? PAGE_STALE : PAGE_MAPPED;
    else if (page.copy_tier && !tier_is_compressed(page.copy_tier))
        next = want == WANT_READ ? PAGE_SHADOWED : PAGE_MAPPED;
    engine->relax(run, page.state == PAGE_WATCHED ? ACCESS_HIDDEN : ACCESS_READ,
                  next == PAGE_SHADOWED ? ACCESS_READ : ACCESS_OPEN);
    (next == PAGE_MAPPED ? run_drop_copies : run_set_state)(run, next);
}

/*
 * Opening the start of a VMA and then the rest needs one VMA more for a moment, which the reserve
 * covers.
 */
static void open_pages(struct chunk *chunk, const struct pageset *pages, enum want want,
                       unsigned tier, bool may_unlock)
{
    for_each_alike (run, chunk, pages) {
        enum page_state state = page_state(chunk, run.first);

        if (state == PAGE_STORED) {
            run.count = (unsigned)min_u64(run.count, STORE_BATCH_PAGES);
            load(run, want, tier, may_unlock);
        } else if (state == PAGE_GATED) {
            engine->relax(run, ACCESS_ABSENT, ACCESS_OPEN);
            run_set_state(run, PAGE_EMPTY);
        } else if (state_in(state, IS_RESTRICTED)) {
            open_resident(run, want);
        }
    }
}

void pages_open(struct chunk *chunk, const struct pageset *pages, enum want want, unsigned tier)
{
    if (chunk_count(chunk, IS_RESTRICTED))
        open_pages(chunk, pages, want, tier, false);
}

void run_open(struct run run, enum want want)
{
    struct pageset pages = run_pages(run);

    pages_open(run.chunk, &pages, want, 0);
}

void run_open_in_fault(struct run run, enum want want)
{
    struct pageset pages = run_pages(run);

    open_pages(run.chunk, &pages, want, 0, true);
    /* Other threads may have changed pages while the chunk was unlocked. */
    if (tier_is_on_device(tiers.count - 1))
        pages_open(run.chunk, &pages, want, 0);
}

void run_bring_home(struct run run)
{
    struct pageset pages = run_pages(run);

    run_open(run, WANT_WRITE);
    for_each_alike (part, run.chunk, &pages) {
        if (page_tier(run.chunk, part.first) == 0)
            continue;
        if (tiers.several_nodes)
            nodes_gather(run_start(part), part.count, tiers.fast_nodes);
        drop_copies(part, PAGE_MAPPED, 0);
        run.chunk->domain->counters.promotions += part.count;
    }
}

void run_promote(struct run run)
{
    /* Such an engine hides a frame in place, where only the kernel can read it. */
    if (engine_splits_vmas()) {
        run_bring_home(run);
        return;
    }
    frames_install(run, staging_hidden(run), 0, ACCESS_OPEN);
    engine->relax(run, ACCESS_HIDDEN, ACCESS_ABSENT);
    drop_copies(run, PAGE_MAPPED, 0);
    run.chunk->domain->counters.promotions += run.count;
}

void run_release(struct run run)
{
    struct pageset pages = run_pages(run);

    pages = chunk_select(run.chunk, &pages, IS_MANAGED);
    pages_open(run.chunk, &pages, WANT_WRITE, 0);
    for_each_alike (part, run.chunk, &pages)
        if (page_state(run.chunk, part.first) == PAGE_STALE)
            run_drop_copies(part, PAGE_MAPPED);
    for_each_run (part, run.chunk, &pages) {
        engine_try(release, part);
        run_end_isolation(part);
    }
}

void run_discarded(struct run run)
{
    struct pageset pages = run_pages(run);

    for_each_alike (part, run.chunk, &pages) {
        enum page_state state = page_state(run.chunk, part.first);

        if (state == PAGE_SHADOWED)
            open_resident(part, WANT_WRITE);
        if (state == PAGE_WATCHED)
            engine->relax(part, ACCESS_HIDDEN, ACCESS_ABSENT);
        /* Pages that fault stay so: opening them could need a VMA, and a discard must not fail. */
        if (state_in(state, IS_IN_USE))
            run_drop_copies(part, state_in(state, IS_UNREADABLE) ? PAGE_GATED : PAGE_EMPTY);
    }
    move_state(run.chunk)->incompressible.pages =
        pageset_without(&move_state(run.chunk)->incompressible.pages, &pages);
    engine_try(discarded, run);
}

void run_forget(struct run run)
{
    struct chunk *chunk = run.chunk;
    struct pageset pages = run_pages(run);

    for_each_alike (part, chunk, &pages) {
        if (page_state(chunk, part.first) == PAGE_WATCHED && engine_state(chunk)->staging)
            mem_discard(staging_hidden(part), run_bytes(part));
        if (page_state(chunk, part.first) != PAGE_FOREIGN)
            run_drop_copies(part, PAGE_FOREIGN);
    }
    engine_state(chunk)->registered = pageset_without(&engine_state(chunk)->registered, &pages);
    engine_state(chunk)->guarded = pageset_without(&engine_state(chunk)->guarded, &pages);
    move_state(chunk)->earned = pageset_without(&move_state(chunk)->earned, &pages);
    move_state(chunk)->wanted = pageset_without(&move_state(chunk)->wanted, &pages);
    move_state(chunk)->busy.pages = pageset_without(&move_state(chunk)->busy.pages, &pages);
    move_state(chunk)->incompressible.pages =
        pageset_without(&move_state(chunk)->incompressible.pages, &pages);
    if (!chunk_count(chunk, IS_MANAGED)) {
        chunk_forget_isolation(chunk);
        engine_state(chunk)->huge_denied = move_state(chunk)->split = false;
    }
}

void chunk_restore_unprotected(struct chunk *chunk)
{
    struct pageset restricted = chunk_select(chunk, NULL, IS_RESTRICTED);

    for_each_page (index, &restricted) {
        struct run run = {chunk, index, 1};
        struct page page = page_get(chunk, index);

        if (page.state == PAGE_STORED)
            copy_decode(page, (uintptr_t)run_start(run), run_start(run));
        else if (page.state == PAGE_WATCHED)
            memcpy(run_start(run), staging_hidden(run), page_size);
        drop_copies(run, page.state == PAGE_GATED ? PAGE_EMPTY : PAGE_MAPPED, 0);
    }
    engine_state(chunk)->registered = (struct pageset){{0}};
}
