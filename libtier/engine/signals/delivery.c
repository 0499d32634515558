#include "engine/signals/delivery.h"

#include <sys/mman.h>

#include "engine/engine.h"
#include "engine/signals/procmem.h"
#include "engine/signals/sigbus.h"
#include "engine/signals/signals.h"
#include "engine/trial.h"
#include "engine/userfault.h"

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
    served = engine_serve(call->start, call->arg[0], &version) || sigbus_fill_stray(call->start);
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
    if (engine == &sigsegv_engine)
        sys_insist("make a page accessible", SYS_mprotect, page, page_size, PROT_READ | PROT_WRITE);
    else
        userfault_zero(page, page_size, &(size_t){0});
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

int delivery_open(void)
{
    procmem_keep();
    thread_expect_fault_signals();
    return signals_install(on_fault);
}
