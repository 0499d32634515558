#include "runtime/accessed.h"

#include <sys/mman.h>

#include "engine/vmas.h"
#include "os/fd.h"
#include "os/mem.h"
#include "os/smaps.h"
#include "os/sys.h"
#include "runtime/runtime.h"
#include "space/directory.h"

/* A reading is repeated only after this many times its cost. */
#define SCAN_REST_FACTOR 10

/* A page walk. The rehearsal finds its page table in the cache, as a program seldom does. */
#define MIN_BIT_NS 60
#define REHEARSAL_PAGES 32
#define REHEARSALS 5

static uint32_t bit_ns;

static struct scan {
    uint64_t next_ns, reading_ns;
    bool saw_io_uring;
} scan;

void accessed_after_fork_child(void)
{
    scan = (struct scan){0};
}

static void note_vma(const struct smaps_entry *entry)
{
    struct chunk *chunk = chunk_find(entry->start);
    unsigned first = page_index(entry->start);

    scan.saw_io_uring |= entry->io_uring;
    if (!chunk || entry->end > chunk->start + chunk_size || !entry->readable ||
        page_state(chunk, first) == PAGE_FOREIGN)
        return;
    if (chunk->scanned_pages == REFERENCED_UNKNOWN)
        chunk->scanned_pages = 0;
    chunk->scanned_pages += (uint32_t)(entry->referenced_bytes / page_size);
    chunk->scanned_huge |= entry->huge_bytes;
    chunk->scanned_shared |= entry->shared_bytes;
}

bool accessed_read(void)
{
    uint64_t began_ns;
    long vmas;

    if (fd_get(FD_SMAPS) < 0 || sys_now_ns() < scan.next_ns)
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
    scan.reading_ns = sys_thread_cpu_ns() - began_ns;
    scan.next_ns = sys_now_ns() + scan.reading_ns * SCAN_REST_FACTOR;
    if (vmas <= 0)
        return false;
    vmas_calibrate((uint64_t)vmas);
    if (scan.saw_io_uring)
        runtime_note_unseen_io("io_uring");
    return true;
}

uint64_t accessed_reading_ns(void)
{
    return scan.reading_ns;
}

uint32_t accessed_bit_ns(void)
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
void accessed_clear(struct chunk *chunk, const struct pageset *pages)
{
    struct pageset managed;

    chunk_claim(chunk);
    managed = chunk_select(chunk, pages, IS_MANAGED);
    for_each_run (run, chunk, &managed)
        sys(SYS_madvise, run_start(run), run_bytes(run), MADV_COLD);
    chunk_unclaim(chunk);
}
