#include "runtime/survey.h"

#include <sys/mman.h>
#include <sys/resource.h>

#include "engine/vmas.h"
#include "move/census.h"
#include "os/fd.h"
#include "os/headroom.h"
#include "os/mem.h"
#include "os/smaps.h"
#include "os/sys.h"
#include "runtime/config.h"
#include "space/directory.h"

/* Of untouched address space in one look, which keeps a huge reservation at about a millisecond. */
#define DISCOVER_BYTES (32 * GIB)

/* A look is repeated only after this many times its cost. */
#define CENSUS_REST_FACTOR 10
#define SCAN_REST_FACTOR 10

/*
 * Left free for all that is not ours. On a small node the kernel takes frames from other nodes when
 * about 7% are left.
 */
#define NODE_RESERVE_DIVISOR 12
#define LIMIT_RESERVE_DIVISOR 8
#define MAX_RESERVE_BYTES GIB

/* However near the limit is, this share of it stays mapped. */
#define FLOOR_DIVISOR 20

/* With more room than this, no burst uses it up between two looks. */
#define FAR_BYTES (512 * MIB)

/* A page walk. The rehearsal finds its page table in the cache, as a program seldom does. */
#define MIN_BIT_NS 60
#define REHEARSAL_PAGES 32
#define REHEARSALS 5

static uint32_t bit_ns;

static struct survey {
    uintptr_t discovered_to;
    long program_faults;
    uint64_t next_census_ns, next_scan_ns, reading_ns;
    double pressure;
    bool saw_io_uring;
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

static void note_vma(const struct smaps_entry *entry)
{
    struct chunk *chunk = chunk_find(entry->start);
    unsigned first = page_index(entry->start);

    survey.saw_io_uring |= entry->io_uring;
    if (!chunk || entry->end > chunk->start + chunk_size || !entry->readable ||
        page_state(chunk, first) == PAGE_FOREIGN)
        return;
    if (chunk->scanned_pages == REFERENCED_UNKNOWN)
        chunk->scanned_pages = 0;
    chunk->scanned_pages += (uint32_t)(entry->referenced_bytes / page_size);
    chunk->scanned_huge |= entry->huge_bytes;
    chunk->scanned_shared |= entry->shared_bytes;
}

bool survey_accessed_bits(void)
{
    uint64_t began_ns;
    long vmas;

    if (fd_get(FD_SMAPS) < 0 || sys_now_ns() < survey.next_scan_ns)
        return false;
    for_each_chunk (chunk, 0, ADDRESS_END) {
        bool has_mapped = chunk_count(chunk, IS_MAPPED | IS_SHADOWED);

        chunk->scanned_pages = has_mapped ? REFERENCED_UNKNOWN : 0;
        chunk->scanned_huge = chunk->scanned_shared = false;
        if (has_mapped && !chunk->striped) {
            chunk_claim_locked(chunk);
            if (tiering_is_on())
                chunk_stripe(chunk);
            chunk_unclaim_locked(chunk);
        }
    }
    began_ns = sys_thread_cpu_ns();
    vmas = smaps_read(fd_get(FD_SMAPS), note_vma);
    survey.reading_ns = sys_thread_cpu_ns() - began_ns;
    survey.next_scan_ns = sys_now_ns() + survey.reading_ns * SCAN_REST_FACTOR;
    if (vmas <= 0)
        return false;
    vmas_calibrate((uint64_t)vmas);
    if (survey.saw_io_uring)
        runtime_note_unseen_io("io_uring");
    return true;
}

uint64_t survey_reading_ns(void)
{
    return survey.reading_ns;
}

uint32_t survey_bit_ns(void)
{
    const size_t bytes = REHEARSAL_PAGES * page_size;
    volatile char *pages = bit_ns ? NULL : mem_map(bytes);
    uint64_t least_ns = UINT64_MAX;

    if (!pages)
        return bit_ns ? bit_ns : MIN_BIT_NS;
    for (unsigned round = 0; round < REHEARSALS; round++) {
        uint64_t began_ns = sys_now_ns();

        for (size_t at = 0; at < bytes; at += page_size)
            pages[at] = 1;
        least_ns = min_u64(least_ns, sys_now_ns() - began_ns);
        sys(SYS_madvise, pages, bytes, MADV_COLD);
    }
    mem_unmap((void *)pages, bytes);
    bit_ns = (uint32_t)max_u64(least_ns / REHEARSAL_PAGES, MIN_BIT_NS);
    return bit_ns;
}

/* Unlike /proc/self/clear_refs, this takes a range, flushes the TLB, and works after setuid. */
void survey_clear_accessed(struct chunk *chunk, const struct pageset *pages)
{
    struct pageset managed;

    chunk_claim(chunk);
    managed = chunk_select(chunk, pages, IS_MANAGED);
    for_each_run (run, chunk, &managed)
        sys(SYS_madvise, run_start(run), run_bytes(run), MADV_COLD);
    chunk_unclaim(chunk);
}

static void survey_nodes(void)
{
    for (unsigned tier = 0; tier < tiers.ram_count; tier++) {
        uint64_t nodes = tiers.list[tier].nodes;
        uint64_t available_bytes, total_bytes, reserve_bytes;

        if (!nodes || nodes == config.topology.nodes ||
            nodes_capacity(nodes, &available_bytes, &total_bytes) < 0)
            continue;
        reserve_bytes = min_u64(total_bytes / NODE_RESERVE_DIVISOR, MAX_RESERVE_BYTES);
        tiers.list[tier].node_limit_pages =
            excess_u64(tier_frames(tier) * page_size + available_bytes, reserve_bytes) / page_size;
        if (tier == 0)
            tiers.fast_nodes_filling = available_bytes < reserve_bytes + FAR_BYTES;
    }
}

/* How many frames all `ram` tiers may hold under this limit. UINT64_MAX while it is far. */
static uint64_t frames_allowed(struct headroom headroom)
{
    uint64_t reserve_bytes =
        min_u64(headroom.limit_bytes / LIMIT_RESERVE_DIVISOR, MAX_RESERVE_BYTES);
    uint64_t taken_bytes = headroom.used_bytes + reserve_bytes;
    uint64_t frames = 0;

    if (!headroom.limit_bytes || taken_bytes + FAR_BYTES < headroom.limit_bytes)
        return UINT64_MAX;
    for (unsigned tier = 0; tier < tiers.ram_count; tier++)
        frames += tier_frames(tier);
    return max_u64(excess_u64(frames * page_size + headroom.limit_bytes, taken_bytes),
                   headroom.limit_bytes / FLOOR_DIVISOR) /
           page_size;
}

bool survey_limits(void)
{
    struct headroom cgroup =
        domains[DEFAULT_DOMAIN].adaptive ? headroom_of_cgroup() : (struct headroom){0};
    uint64_t free_bytes = excess_u64(cgroup.limit_bytes, cgroup.used_bytes);
    struct headroom nodes = {0};
    uint64_t available_bytes;

    survey_nodes();
    /* Once every node is full, only compression is left between the program and the OOM killer. */
    if (tiers.bind_mappings &&
        nodes_capacity(config.topology.nodes, &available_bytes, &nodes.limit_bytes) == 0)
        nodes.used_bytes = excess_u64(nodes.limit_bytes, available_bytes);
    tiers.ram_limit_pages = min_u64(frames_allowed(cgroup), frames_allowed(nodes));
    survey.pressure = (double)excess_u64(cgroup.limit_bytes, 4 * free_bytes) /
                      (double)max_u64(cgroup.limit_bytes, 1);
    return cgroup.limit_bytes;
}

double survey_pressure(void)
{
    return survey.pressure;
}
