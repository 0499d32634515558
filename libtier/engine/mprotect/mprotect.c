/*
 * The mprotect engine, in which the faulting thread serves itself from a signal handler. Where the
 * process may have a userfaultfd, the operations of sigbus.c take over before any page is
 * restricted. Those here need nothing but mprotect: restricted pages are PROT_READ or PROT_NONE in
 * place, and faults come as SIGSEGV.
 */
#include <errno.h>
#include <string.h>
#include <sys/mman.h>

#include "engine/chunk_state.h"
#include "engine/engine.h"
#include "engine/mprotect/procmem.h"
#include "engine/mprotect/sigbus.h"
#include "engine/mprotect/signals.h"
#include "engine/trial.h"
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
    served =
        fault_service->serve(call->start, call->arg[0], &version) || sigbus_fill_stray(call->start);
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

static void clear_trap(char *page)
{
    if (engine == &mprotect_engine)
        sys_insist("make a page accessible", SYS_mprotect, page, page_size, PROT_READ | PROT_WRITE);
    else
        sigbus_clear_trap(page);
}

static bool on_fault(uintptr_t addr, bool write, bool is_usual)
{
    char *page = (char *)align_down(addr, page_size);

    if (trial_note_fault(addr, write, is_usual)) {
        clear_trap(page);
        return true;
    }
    if (is_usual && engine_is_reading_locked() && userfault_is_open()) {
        userfault_patch_hole(page);
        return true;
    }
    return is_usual && mappings_may_overlap(addr, addr + 1) &&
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
    /* A forked child keeps its parent's choice, since it has inherited restricted pages. */
    static bool chosen;
    const struct engine *better;
    int error;

    if (chosen)
        return;
    chosen = true;
    better = sigbus_open(&error);
    if (!better) {
        log_info("cannot have a userfaultfd (%s), so hiding pages splits memory mappings",
                 sys_error_text(error));
        return;
    }
    fd_close(FD_MEM);
    engine = better;
}

static int start(void)
{
    return 0;
}

static int after_fork(void)
{
    /* The inherited descriptor would act on the parent. */
    open_procmem();
    return 0;
}

static int protection(enum access access)
{
    if (access == ACCESS_OPEN)
        return PROT_READ | PROT_WRITE;
    return access == ACCESS_READ || access == ACCESS_COPYING ? PROT_READ : PROT_NONE;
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

static struct pageset evict(struct run run, const void *expected, void *scratch)
{
    (void)expected;
    (void)scratch;
    chunk_deny_huge(run.chunk);
    if (sys(SYS_mprotect, run_start(run), run_bytes(run), PROT_NONE) < 0) {
        insist_protection(run, ACCESS_READ);
        return none;
    }
    /* Should this fail, the frames stay, unseen, until install() overwrites them. */
    mem_discard(run_start(run), run_bytes(run));
    return run_pages(run);
}

static unsigned settle(struct run run, enum access access, bool write)
{
    (void)run;
    (void)access;
    (void)write;
    return 0;
}

static void release(struct run run)
{
    (void)run;
}

static void set_trap(char *page)
{
    signals_expect_fault();
    sys(SYS_mprotect, page, page_size, PROT_NONE);
}

const struct engine mprotect_engine = {
    .name = "mprotect",
    .mechanism = "sigsegv",
    .splits_vmas = true,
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
