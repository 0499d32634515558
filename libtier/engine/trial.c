#include "engine/trial.h"

#include "engine/engine.h"
#include "os/mem.h"
#include "os/sys.h"
#include "space/family.h"

#define ROUNDS 15

/*
 * The rounds find the caches warm, as the misses of a snapshot do. In a live server a signal takes
 * this many times as long.
 */
#define COLD_SIGNAL_FACTOR 2

/* A round that the scheduler held up says nothing about later faults. */
#define MAX_DELIVERY_NS 30000

static struct trial {
    char *_Atomic page;
    atomic_bool is_writing, has_failed;
} trial ZEROED_IN_CHILD;

static _Atomic uint32_t delivery_ns, cold_factor;

uint32_t trial_delivery_ns(void)
{
    return delivery_ns * (family_is_young() ? 1 : cold_factor);
}

bool trial_owns(uintptr_t addr)
{
    return addr && addr == (uintptr_t)trial.page;
}

bool trial_note_fault(uintptr_t addr, bool write, bool is_usual)
{
    if (!trial_owns(addr))
        return false;
    trial.has_failed |= !is_usual || write != trial.is_writing;
    return true;
}

static uint64_t time_read(void)
{
    uint64_t began_ns;

    engine->set_trap(trial.page);
    began_ns = sys_now_ns();
    (void)*(volatile char *)trial.page;
    return sys_now_ns() - began_ns;
}

bool trial_run(void)
{
    uint64_t sorted_ns[ROUNDS];

    if (!trial.page)
        trial.page = mem_map(page_size);
    if (!trial.page)
        return true;
    for (unsigned done = 0; done < ROUNDS; done++) {
        uint64_t took_ns = time_read();
        unsigned at = done;

        for (; at > 0 && sorted_ns[at - 1] > took_ns; at--)
            sorted_ns[at] = sorted_ns[at - 1];
        sorted_ns[at] = took_ns;
    }
    cold_factor = engine->uses_signals ? COLD_SIGNAL_FACTOR : 1;
    delivery_ns = (uint32_t)min_u64(sorted_ns[ROUNDS / 2], MAX_DELIVERY_NS / cold_factor);
    engine->set_trap(trial.page);
    trial.is_writing = true;
    *(volatile char *)trial.page = 0;
    trial.is_writing = false;
    return !trial.has_failed;
}
