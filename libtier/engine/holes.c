#include "engine/holes.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>

#include "arch/cpu.h"
#include "engine/chunk_state.h"
#include "engine/frames.h"
#include "engine/staging.h"
#include "os/mem.h"
#include "os/numa.h"
#include "os/sys.h"
#include "space/directory.h"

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

static struct pageset discard(struct run run)
{
    struct pageset gone = run_pages(run);

    if (sys_own(SYS_madvise, run_start(run), run_bytes(run), MADV_DONTNEED) == 0)
        return gone;
    /* Part of the run was locked behind our back, and the part before it is gone already. */
    for_each_page (page, &gone)
        if (sys_own(SYS_madvise, run.chunk->start + page * page_size, page_size, MADV_DONTNEED) < 0)
            pageset_remove(&gone, page);
    return gone;
}

static void copy_to_staging(void *argument)
{
    const struct run *run = argument;

    cpu_copy(staging_hidden(*run), run_start(*run), run_bytes(*run));
}

static struct pageset hide_by_copy(struct run run, enum access from)
{
    unsigned tier = page_tier(run.chunk, run.first);
    struct thread_placement saved;
    struct pageset hidden;

    if (from == ACCESS_OPEN && !protect(run))
        return none;
    saved = nodes_prefer_thread(tiers.several_nodes ? tiers.list[tier].nodes : 0);
    engine_read_locked(copy_to_staging, &run);
    nodes_restore_thread(&saved);
    hidden = discard(run);
    for (unsigned page = run.first; page < run_end(run) && from == ACCESS_OPEN; page++)
        if (!pageset_has(&hidden, page))
            userfault_insist_protect((char *)run.chunk->start + page * page_size, page_size, false);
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
    unsigned attempts = 0;

    while (engine_must_retry(
        userfault_copy(run_start(run), bytes, run_bytes(run), to != ACCESS_OPEN, &done_bytes),
        &attempts, "bring a page back"))
        ;
}

void holes_relax(struct run run, enum access from, enum access to)
{
    if (from == ACCESS_ABSENT)
        return;
    if (from != ACCESS_HIDDEN) {
        userfault_insist_protect(run_start(run), run_bytes(run), to != ACCESS_OPEN);
    } else if (to != ACCESS_ABSENT && userfault_can_move()) {
        frames_give(run, staging_hidden(run));
        if (to != ACCESS_OPEN) {
            struct pageset pages = run_pages(run);

            userfault_insist_protect(run_start(run), run_bytes(run), true);
            engine_state(run.chunk)->unsure =
                pageset_union(&engine_state(run.chunk)->unsure, &pages);
        }
    } else {
        if (to != ACCESS_ABSENT)
            frames_install(run, staging_hidden(run), page_tier(run.chunk, run.first), to);
        mem_discard(staging_hidden(run), run_bytes(run));
    }
}

struct pageset holes_evict(struct run run, const void *expected, void *scratch)
{
    return userfault_can_move() ? frames_take(run, scratch, expected) : discard(run);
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
    for_each_run (part, run.chunk, &pages) {
        unsigned attempts = 0;

        while (engine_must_retry(userfault_unregister(run_start(part), run_bytes(part)), &attempts,
                                 "stop catching faults"))
            ;
    }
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
    for_each_run (run, chunk, &shadowed) {
        engine_state(chunk)->copies_unsure = true;
        if (!protect(run))
            return -ENOMEM;
    }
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
