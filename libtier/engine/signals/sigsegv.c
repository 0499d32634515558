/*
 * The `sigsegv` engine needs nothing but mprotect. Restricted pages are PROT_READ or PROT_NONE in
 * place, and each change of protection between neighbours costs a VMA.
 */
#include <string.h>
#include <sys/mman.h>

#include "arch/cpu.h"
#include "engine/engine.h"
#include "engine/signals/procmem.h"
#include "engine/signals/signals.h"
#include "engine/vmas.h"
#include "os/fd.h"
#include "os/mem.h"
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
    sys_insist("make a page accessible", SYS_mprotect, run_start(run), run_bytes(run),
               protection(access));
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
    if (protection(from) != protection(to))
        insist_protection(run, to);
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

static void install(struct run run, const void *bytes, enum access to)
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

static struct pageset evict(struct chunk *chunk, const struct pageset *pages,
                            const struct batch *expected, struct spent_frames *spent)
{
    struct pageset gone = none;

    (void)expected, (void)spent;
    for_each_run (run, chunk, pages) {
        struct pageset hidden;

        chunk_deny_huge(chunk);
        if (sys(SYS_mprotect, run_start(run), run_bytes(run), PROT_NONE) < 0) {
            insist_protection(run, ACCESS_READ);
            continue;
        }
        /* Should this fail, the frames stay, unseen, until install() overwrites them. */
        mem_discard(run_start(run), run_bytes(run));
        hidden = run_pages(run);
        gone = pageset_union(&gone, &hidden);
    }
    return gone;
}

static struct pageset withdraw(struct run run, char *to)
{
    struct pageset pages = run_pages(run);

    if (!vmas_allow(run.chunk, &pages, PAGE_STORED))
        return none;
    pages = tighten(run, ACCESS_OPEN, ACCESS_READ);
    if (pageset_is_empty(&pages))
        return none;
    cpu_copy(to, run_start(run), run_bytes(run));
    pages = evict(run.chunk, &pages, NULL, NULL);
    if (pageset_is_empty(&pages))
        insist_protection(run, ACCESS_OPEN);
    return pages;
}

static void set_trap(char *page)
{
    signals_expect_fault();
    sys(SYS_mprotect, page, page_size, PROT_NONE);
}

const struct engine sigsegv_engine = {
    .mechanism = "sigsegv",
    .splits_vmas = true,
    .uses_signals = true,
    .after_fork = procmem_keep,
    .tighten = tighten,
    .relax = relax,
    .install = install,
    .evict = evict,
    .withdraw = withdraw,
    .set_trap = set_trap,
};
