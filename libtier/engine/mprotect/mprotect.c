/*
 * The mprotect engine. Restricted pages are PROT_READ or PROT_NONE in place, and the faulting
 * thread serves itself from SIGSEGV. A migration runs under userfaultfd write-protect where that
 * can be had without privilege, because UFFDIO_MOVE refuses protected mappings; its faults come as
 * SIGBUS.
 */
#include <errno.h>
#include <string.h>
#include <sys/mman.h>

#include "engine/chunk_state.h"
#include "engine/engine.h"
#include "engine/mprotect/procmem.h"
#include "engine/mprotect/signals.h"
#include "engine/staging.h"
#include "engine/userfault.h"
#include "engine/vmas.h"
#include "os/fd.h"
#include "os/log.h"
#include "os/mem.h"
#include "os/sys.h"
#include "os/thread.h"

static const struct pageset none;

static long serve_guarded(const struct call *call)
{
    /* The last fault of this thread that we could not explain. */
    static __thread struct {
        uintptr_t addr;
        uint32_t version;
    } unexplained;
    uint32_t version = 0;
    bool served;

    fault_lock_share();
    served = fault_service->serve(call->start, call->arg[0], &version);
    fault_lock_unshare();
    if (served)
        return true;
    /* Another thread may have opened the page first. If it faults again unchanged, it is real. */
    if (unexplained.addr == call->start && unexplained.version == version) {
        unexplained.addr = 0;
        return false;
    }
    unexplained.addr = call->start;
    unexplained.version = version;
    return true;
}

static bool on_fault(uintptr_t addr, bool write)
{
    addr = align_down(addr, page_size);
    if (addr && addr == (uintptr_t)calibration_page)
        return sys_certain(SYS_mprotect, addr, page_size, PROT_READ | PROT_WRITE) == 0;
    return mappings_may_overlap(addr, addr + 1) &&
           guard_call_masked(serve_guarded, (struct call){.start = addr, .arg = {write}});
}

static void open_procmem(void)
{
    bool known_to_work = fd_get(FD_MEM) >= 0;
    int error;

    fd_close(FD_MEM);
    error = fd_keep(FD_MEM, known_to_work ? procmem_reopen() : procmem_open());
    if (error)
        log_info("cannot use /proc/self/mem (%s), so each fault costs a memory mapping",
                 sys_error_text(error));
}

static int open_engine(void)
{
    open_procmem();
    thread_expect_fault_signals();
    return signals_install(on_fault);
}

static void prepare(void)
{
    if (userfault_open(USERFAULT_SIGBUS) == 0 && staging_register() < 0)
        userfault_close();
}

static int start(void)
{
    return 0;
}

static int after_fork(void)
{
    /* The inherited descriptors would act on the parent. */
    userfault_close();
    open_procmem();
    return 0;
}

static int protection(enum access access)
{
    if (access == ACCESS_OPEN || (access == ACCESS_COPYING && userfault_is_open()))
        return PROT_READ | PROT_WRITE;
    return access == ACCESS_READ || access == ACCESS_COPYING ? PROT_READ : PROT_NONE;
}

static void insist_protection(struct run run, enum access access)
{
    sys_insist("make a page accessible", SYS_mprotect, run_start(run), run_bytes(run),
               protection(access));
}

static void unregister(struct run run)
{
    struct pageset pages = run_pages(run);
    unsigned attempts = 0;

    if (!pageset_has(&engine_state(run.chunk)->registered, run.first))
        return;
    userfault_insist_protect(run_start(run), run_bytes(run), false);
    while (engine_must_retry(userfault_unregister(run_start(run), run_bytes(run)), &attempts,
                             "end a migration"))
        ;
    engine_state(run.chunk)->registered =
        pageset_without(&engine_state(run.chunk)->registered, &pages);
}

static bool register_protected(struct run run)
{
    struct pageset pages = run_pages(run);

    if (userfault_register(run_start(run), run_bytes(run), true) < 0)
        return false;
    engine_state(run.chunk)->registered =
        pageset_union(&engine_state(run.chunk)->registered, &pages);
    if (userfault_protect(run_start(run), run_bytes(run), true, &(size_t){0}) == 0)
        return true;
    unregister(run);
    return false;
}

/* Otherwise khugepaged, or the first page that comes back, could fill the whole chunk again. */
static void deny_huge_pages(struct chunk *chunk)
{
    struct pageset managed;

    if (!chunk->wants_huge || engine_state(chunk)->huge_denied)
        return;
    engine_state(chunk)->huge_denied = true;
    managed = chunk_select(chunk, NULL, IS_MANAGED);
    for_each_run (run, chunk, &managed)
        sys(SYS_madvise, run_start(run), run_bytes(run), MADV_NOHUGEPAGE);
}

/* In each change, the new protection is in place before the old one goes. */
static struct pageset tighten(struct run run, enum access from, enum access to)
{
    bool by_userfault = to == ACCESS_COPYING && userfault_is_open();

    if (!chunk_isolate(run.chunk) || (by_userfault && !register_protected(run)))
        return none;
    if (protection(from) != protection(to) &&
        sys(SYS_mprotect, run_start(run), run_bytes(run), protection(to)) < 0) {
        insist_protection(run, from);
        if (by_userfault)
            unregister(run);
        return none;
    }
    if (!by_userfault)
        unregister(run);
    return run_pages(run);
}

static void relax(struct run run, enum access from, enum access to)
{
    if (protection(from) != protection(to))
        insist_protection(run, to);
    unregister(run);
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

static struct pageset evict(struct run run, const void *expected, void *scratch)
{
    (void)expected;
    (void)scratch;
    deny_huge_pages(run.chunk);
    if (sys(SYS_mprotect, run_start(run), run_bytes(run), PROT_NONE) < 0) {
        insist_protection(run, pageset_has(&engine_state(run.chunk)->registered, run.first)
                                   ? ACCESS_COPYING
                                   : ACCESS_READ);
        return none;
    }
    unregister(run);
    /* Should this fail, the frames stay, unseen, until install() overwrites them. */
    mem_discard(run_start(run), run_bytes(run));
    return run_pages(run);
}

static unsigned settle(struct run run, enum access access, bool write)
{
    size_t done_bytes = 0;

    (void)write;
    /* A migrating page that has lost its frame behind our back. */
    if (access == ACCESS_COPYING && pageset_has(&engine_state(run.chunk)->registered, run.first))
        userfault_zero(run_start(run), page_size, &done_bytes);
    return (unsigned)(done_bytes / page_size);
}

static void release(struct run run)
{
    (void)run;
}

static void set_trap(char *page)
{
    sys(SYS_mprotect, page, page_size, PROT_NONE);
}

const struct engine mprotect_engine = {
    .name = "mprotect",
    .protects_mappings = true,
    .uses_signals = true,
    .open = open_engine,
    .prepare = prepare,
    .start = start,
    .after_fork = after_fork,
    .tighten = tighten,
    .relax = relax,
    .install = install,
    .evict = evict,
    .settle = settle,
    .release = release,
    .set_trap = set_trap,
};
