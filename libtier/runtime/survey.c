#include "runtime/survey.h"

#include <sys/resource.h>

#include "move/census.h"
#include "os/sys.h"
#include "space/directory.h"

/* Of untouched address space in one look, which keeps a huge reservation at about a millisecond. */
#define DISCOVER_BYTES (32 * GIB)

/* A look is repeated only after this many times its cost. */
#define CENSUS_REST_FACTOR 10

static struct survey {
    uintptr_t discovered_to;
    long program_faults;
    uint64_t next_census_ns;
} survey;

void survey_after_fork_child(void)
{
    survey = (struct survey){0};
}

static bool program_has_faulted(void)
{
    struct rusage all = {0};
    struct rusage own = {0};
    long before = survey.program_faults;

    sys_certain(SYS_getrusage, RUSAGE_THREAD, &own);
    sys_certain(SYS_getrusage, RUSAGE_SELF, &all);
    survey.program_faults = all.ru_minflt - own.ru_minflt;
    return survey.program_faults != before;
}

static void take_census(void)
{
    map_lock();
    survey.discovered_to =
        census_discover(survey.discovered_to, ADDRESS_END, DISCOVER_BYTES) % ADDRESS_END;
    map_unlock();
    for_each_chunk (chunk, 0, ADDRESS_END) {
        struct domain *domain = chunk->domain;
        bool capped = domain_is_capped(domain);
        unsigned found;

        if (!chunk_count(chunk, IS_EMPTY))
            continue;
        chunk_claim_locked(chunk);
        found = chunk_census(chunk);
        chunk_unclaim_locked(chunk);
        if (found && capped) {
            map_lock();
            census_gate_around(chunk->start);
            map_unlock();
        }
    }
}

void survey_use(bool always)
{
    if (program_has_faulted() || always || survey.discovered_to)
        take_census();
}

/* Pages that were let in are charged until a census has seen how many of them are used. */
static void settle_promises(void)
{
    uint64_t promised = 0;

    for (unsigned number = 0; number < domain_count; number++)
        promised += domains[number].promised_pages;
    if (!promised)
        return;
    for_each_chunk (chunk, 0, ADDRESS_END) {
        if (chunk->promised_pages) {
            chunk_claim_locked(chunk);
            chunk_census(chunk);
            chunk_unclaim_locked(chunk);
        }
    }
}

bool survey_capped(void)
{
    uint64_t began_ns = sys_thread_cpu_ns();

    settle_promises();
    if (sys_now_ns() < survey.next_census_ns)
        return true;
    map_lock();
    for_each_mapping (mapping, 0, ADDRESS_END) {
        if (mapping_is_tierable(&mapping) && domain_is_capped(&domains[mapping.domain]) &&
            !chunk_find(mapping.start)) {
            census_gate_around(mapping.start);
            census_gate_around(mapping.end - page_size);
        }
    }
    map_unlock();
    if (!program_has_faulted())
        return false;
    take_census();
    survey.next_census_ns = sys_now_ns() + (sys_thread_cpu_ns() - began_ns) * CENSUS_REST_FACTOR;
    return true;
}
