/*
 * The `sigsegv` engine needs nothing but mprotect. Restricted pages are PROT_READ or PROT_NONE in
 * place, and each change of protection between neighbours costs a VMA.
 *
 * Where the kernel has guard regions, a stored page is a guard in an open VMA instead, and costs
 * none. It is PROT_NONE only while it is emptied or filled: the kernel frees a frame before it
 * marks the page, and a reader in between would see zeros. A program's only thread needs no such
 * fence. A stored page that could not be given a guard just stays PROT_NONE.
 */
#include <string.h>
#include <sys/mman.h>

#include "arch/cpu.h"
#include "engine/engine.h"
#include "engine/signals/guards.h"
#include "engine/signals/procmem.h"
#include "engine/signals/signals.h"
#include "engine/vmas.h"
#include "os/fd.h"
#include "os/mem.h"
#include "os/solitude.h"
#include "os/sys.h"

static const struct pageset none;

static int protection(enum access access)
{
    if (access == ACCESS_OPEN)
        return PROT_READ | PROT_WRITE;
    return access == ACCESS_READ ? PROT_READ : PROT_NONE;
}

static void insist_protection(struct run run, enum access access)
{
    sys_insist("change a page's protection", SYS_mprotect, run_start(run), run_bytes(run),
               protection(access));
}

static struct pageset guarded_in(struct run run)
{
    struct pageset pages = run_pages(run);

    return pageset_common(&pages, &engine_state(run.chunk)->guarded);
}

static void remove_guards(struct run run)
{
    struct pageset guarded = guarded_in(run);

    if (pageset_is_empty(&guarded))
        return;
    sys_insist("remove a guard", SYS_madvise, run_start(run), run_bytes(run), ADVICE_GUARD_REMOVE);
    engine_state(run.chunk)->guarded = pageset_without(&engine_state(run.chunk)->guarded, &guarded);
}

/* Frees the frames. After a failure, some of the pages may have guards all the same. */
static bool install_guards(struct run run)
{
    struct pageset pages = run_pages(run);

    if (!tiers.guards)
        return false;
    engine_state(run.chunk)->guarded = pageset_union(&engine_state(run.chunk)->guarded, &pages);
    return sys(SYS_madvise, run_start(run), run_bytes(run), ADVICE_GUARD_INSTALL) == 0;
}

/* The run is PROT_NONE, and its contents are stored. */
static void seal(struct run run)
{
    if (install_guards(run)) {
        /* Should this fail, the guards lie behind a protection that is merely of no use. */
        if (sys(SYS_mprotect, run_start(run), run_bytes(run), protection(ACCESS_OPEN)) == 0)
            return;
        insist_protection(run, ACCESS_ABSENT);
    }
    remove_guards(run);
    /* Should this fail, the frames stay, unseen, until install() overwrites them. */
    mem_discard(run_start(run), run_bytes(run));
}

static struct pageset tighten(struct run run, enum access from, enum access to)
{
    if (!chunk_isolate(run.chunk))
        return none;
    if (protection(from) != protection(to) &&
        sys(SYS_mprotect, run_start(run), run_bytes(run), protection(to)) < 0) {
        insist_protection(run, from);
        return none;
    }
    return run_pages(run);
}

static void relax(struct run run, enum access from, enum access to)
{
    if (from == ACCESS_ABSENT)
        remove_guards(run);
    if (protection(from) != protection(to))
        insist_protection(run, to);
}

/* A guard would outlast the discard, and nothing is left behind it. */
static void discarded(struct run run)
{
    struct pageset guarded = guarded_in(run);

    remove_guards(run);
    for_each_run (part, run.chunk, &guarded)
        run_set_state(part, PAGE_EMPTY);
}

/* The VMA that this leaves never merges with its neighbours. */
static long install_by_remap(struct run run, const void *bytes, enum access to)
{
    long filled = sys(SYS_mmap, NULL, run_bytes(run), PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    long result;

    if (sys_failed(filled))
        return filled;
    memcpy((void *)filled, bytes, run_bytes(run));
    result = sys(SYS_mprotect, filled, run_bytes(run), protection(to));
    if (result == 0)
        result = sys(SYS_mremap, filled, run_bytes(run), run_bytes(run),
                     MREMAP_MAYMOVE | MREMAP_FIXED, run_start(run));
    if (sys_failed(result)) {
        sys(SYS_munmap, filled, run_bytes(run));
        return result;
    }
    run.chunk->own_vma = false;
    vmas_note_extra(2);
    return 0;
}

static void install_behind_fence(struct run run, const void *bytes, enum access to)
{
    unsigned attempts = 0;
    long result;

    do {
        if (sys(SYS_pwrite64, fd_get(FD_MEM), bytes, run_bytes(run), run_start(run)) ==
            (long)run_bytes(run)) {
            insist_protection(run, to);
            return;
        }
        result = install_by_remap(run, bytes, to);
    } while (engine_must_retry(result, &attempts, "bring a page back"));
}

static void install(struct run run, const void *bytes, enum access to)
{
    struct pageset guarded = guarded_in(run);

    if (!solitude_holds()) {
        if (!pageset_is_empty(&guarded))
            insist_protection(run, ACCESS_ABSENT);
        remove_guards(run);
        install_behind_fence(run, bytes, to);
        return;
    }
    remove_guards(run);
    if (pageset_count(&guarded) < run.count)
        insist_protection(run, ACCESS_OPEN);
    cpu_copy(run_start(run), bytes, run_bytes(run));
    if (to != ACCESS_OPEN)
        insist_protection(run, to);
}

/* Returns whether the run went. If not, it has the protection of `from` again. */
static bool evict_run(struct run run, enum access from)
{
    chunk_deny_huge(run.chunk);
    if (sys(SYS_mprotect, run_start(run), run_bytes(run), PROT_NONE) < 0) {
        insist_protection(run, from);
        return false;
    }
    seal(run);
    return true;
}

static struct pageset evict(struct chunk *chunk, const struct pageset *pages,
                            const struct batch *expected, struct spent_frames *spent)
{
    struct pageset gone = none;

    (void)expected, (void)spent;
    for_each_run (run, chunk, pages) {
        struct pageset hidden = evict_run(run, ACCESS_READ) ? run_pages(run) : none;

        gone = pageset_union(&gone, &hidden);
    }
    return gone;
}

static struct pageset withdraw(struct run run, char *to)
{
    struct pageset pages = run_pages(run), fenced = pages;
    bool is_alone = solitude_holds();

    if (!vmas_allow(run.chunk, &pages, PAGE_STORED) || !chunk_isolate(run.chunk))
        return none;
    if (!is_alone)
        fenced = tighten(run, ACCESS_OPEN, ACCESS_READ);
    if (pageset_is_empty(&fenced))
        return none;
    cpu_copy(to, run_start(run), run_bytes(run));
    if (!is_alone || !tiers.guards)
        return evict_run(run, ACCESS_OPEN) ? pages : none;
    chunk_deny_huge(run.chunk);
    if (!install_guards(run)) {
        insist_protection(run, ACCESS_ABSENT);
        seal(run);
    }
    return pages;
}

static void set_trap(char *page)
{
    signals_expect_fault();
    sys(SYS_mprotect, page, page_size, PROT_NONE);
}

static int after_fork(void)
{
    if (fd_get(FD_TASKS) >= 0)
        solitude_prepare();
    return procmem_keep();
}

const struct engine sigsegv_engine = {
    .mechanism = "sigsegv",
    .splits_vmas = true,
    .uses_signals = true,
    .after_fork = after_fork,
    .tighten = tighten,
    .relax = relax,
    .install = install,
    .evict = evict,
    .withdraw = withdraw,
    .set_trap = set_trap,
    .discarded = discarded,
    .seal = seal,
};
