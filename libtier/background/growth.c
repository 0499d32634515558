#include "background/growth.h"

#include <sys/resource.h>

#include "move/residency.h"
#include "os/sys.h"
#include "space/directory.h"

/* Of untouched address space in one look, which keeps a huge reservation at about a millisecond. */
#define DISCOVER_BYTES (32 * GIB)

/* A look is repeated only after this many times its cost. */
#define SCAN_REST_FACTOR 10

static struct growth {
    uintptr_t discovered_to;
    long program_faults;
    uint64_t next_scan_ns;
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

static void scan_residency(void)
{
    map_lock();
    growth.discovered_to =
        residency_discover(growth.discovered_to, ADDRESS_END, DISCOVER_BYTES) % ADDRESS_END;
    map_unlock();
    for_each_chunk (chunk, 0, ADDRESS_END) {
        struct domain *domain = chunk->domain;
        bool capped = domain_is_capped(domain);
        unsigned found;

        if (!chunk_count(chunk, IS_EMPTY))
            continue;
        chunk_claim_locked(chunk);
        found = chunk_scan_residency(chunk);
        chunk_unclaim_locked(chunk);
        if (found && capped) {
            map_lock();
            residency_gate_around(chunk->start);
            map_unlock();
        }
    }
}

void growth_scan(bool always)
{
    if (program_has_faulted() || always || growth.discovered_to)
        scan_residency();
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
    scan_residency();
    growth.next_scan_ns = sys_now_ns() + (sys_thread_cpu_ns() - began_ns) * SCAN_REST_FACTOR;
    return true;
}
