#include "background/growth.h"

#include <sys/resource.h>

#include "move/residency.h"
#include "os/sys.h"
#include "space/directory.h"

/* Of untouched address space in one look. */
#define DISCOVER_BYTES (32 * GIB)

/*
 * A look is repeated only after this many times its cost: under a cap, after a long one that found
 * nothing, and where the program has taken no fault since.
 */
#define SCAN_REST_FACTOR 10
#define VAIN_REST_FACTOR 200
#define UNASKED_REST_FACTOR 2000
#define FREE_LOOK_NS (5 * NS_PER_MS)

static struct growth {
    uintptr_t discovered_to;
    unsigned laps_owed;
    long program_faults;
    uint64_t next_scan_ns, next_pass_ns, next_unasked_ns;
} growth ZEROED_IN_CHILD;

static bool program_has_faulted(void)
{
    struct rusage all = {0};
    struct rusage own = {0};
    long before = growth.program_faults;

    sys_certain(SYS_getrusage, RUSAGE_THREAD, &own);
    sys_certain(SYS_getrusage, RUSAGE_SELF, &all);
    growth.program_faults = all.ru_minflt - own.ru_minflt;
    return growth.program_faults != before;
}

/* Goes on with the lap through the address space that has no chunks yet. */
static void discover(void)
{
    map_lock();
    growth.discovered_to =
        residency_discover(growth.discovered_to, ADDRESS_END, DISCOVER_BYTES) % ADDRESS_END;
    map_unlock();
    growth.laps_owed -= growth.laps_owed && !growth.discovered_to;
}

/* Returns whether it found any page. */
static bool scan_chunks(bool only_new)
{
    bool any = false;

    for_each_chunk (chunk, 0, ADDRESS_END) {
        struct domain *domain = chunk->domain;
        bool capped = domain_is_capped(domain);
        unsigned found;

        if (!chunk->state_pages[PAGE_EMPTY] || (only_new && chunk_count(chunk, IS_IN_USE)))
            continue;
        chunk_claim_locked(chunk);
        found = chunk_scan_residency(chunk);
        chunk_unclaim_locked(chunk);
        any |= found;
        if (found && capped) {
            map_lock();
            residency_gate_around(chunk->start);
            map_unlock();
        }
    }
    return any;
}

void growth_scan(bool always)
{
    uint64_t began_ns = sys_thread_cpu_ns(), took_ns;
    bool may_have_grown, found;

    if (sys_now_ns() < growth.next_pass_ns)
        return;
    may_have_grown = program_has_faulted() || (always && sys_now_ns() >= growth.next_unasked_ns);
    /* A lap that is under way has passed some of the addresses already. */
    if (may_have_grown)
        growth.laps_owed = growth.discovered_to ? 2 : 1;
    if (!growth.laps_owed)
        return;
    discover();
    found = scan_chunks(!may_have_grown);
    took_ns = sys_thread_cpu_ns() - began_ns;
    growth.next_pass_ns =
        found ? 0 : sys_now_ns() + excess_u64(took_ns, FREE_LOOK_NS) * VAIN_REST_FACTOR;
    growth.next_unasked_ns = sys_now_ns() + took_ns * UNASKED_REST_FACTOR;
}

/* Pages that were let in are charged until a residency scan has seen how many of them are used. */
static void settle_admitted(void)
{
    uint64_t admitted = 0;

    for (unsigned number = 0; number < domain_count; number++)
        admitted += domains[number].admitted_pages;
    if (!admitted)
        return;
    for_each_chunk (chunk, 0, ADDRESS_END) {
        if (chunk->admitted_pages) {
            chunk_claim_locked(chunk);
            chunk_scan_residency(chunk);
            chunk_unclaim_locked(chunk);
        }
    }
}

bool growth_scan_capped(void)
{
    uint64_t began_ns = sys_thread_cpu_ns();

    settle_admitted();
    if (sys_now_ns() < growth.next_scan_ns)
        return true;
    map_lock();
    for_each_mapping (mapping, 0, ADDRESS_END) {
        if (mapping_is_tierable(&mapping) && domain_is_capped(&domains[mapping.domain]) &&
            !chunk_find(mapping.start)) {
            residency_gate_around(mapping.start);
            residency_gate_around(mapping.end - page_size);
        }
    }
    map_unlock();
    if (!program_has_faulted())
        return false;
    growth.laps_owed = 2;
    discover();
    scan_chunks(false);
    growth.next_scan_ns = sys_now_ns() + (sys_thread_cpu_ns() - began_ns) * SCAN_REST_FACTOR;
    return true;
}
