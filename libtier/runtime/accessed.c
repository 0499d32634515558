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

/* A page walk. The rehearsal's pages share one page table, as a program's seldom do. */
#define MIN_BIT_NS 60
#define REHEARSAL_PAGES 32
#define REHEARSALS 7

static struct {
    volatile char *pages;
    uint64_t sorted_ns[REHEARSALS];
    unsigned count;
} rehearsals;

static struct scan {
    uint64_t next_ns, reading_ns;
    bool saw_io_uring;
} scan;

void accessed_after_fork_child(void)
{
    scan = (struct scan){0};
    /* Frames that the parent shares would be timed for their copying. */
    if (rehearsals.count < REHEARSALS)
        rehearsals.pages = NULL;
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

static uint64_t time_touches(void)
{
    uint64_t began_ns = sys_now_ns();

    for (size_t page = 0; page < REHEARSAL_PAGES; page++)
        rehearsals.pages[page * page_size] = 1;
    return sys_now_ns() - began_ns;
}

/* One in each pass. Back to back, they would find the caches warm and show half the cost. */
void accessed_rehearse(void)
{
    const size_t bytes = REHEARSAL_PAGES * page_size;
    uint64_t took_ns;
    unsigned at;

    if (rehearsals.count == REHEARSALS)
        return;
    if (!rehearsals.pages) {
        rehearsals.pages = mem_map(bytes);
        if (!rehearsals.pages)
            return;
        time_touches();
        sys(SYS_madvise, rehearsals.pages, bytes, MADV_COLD);
    }
    took_ns = time_touches();
    for (at = rehearsals.count++; at > 0 && rehearsals.sorted_ns[at - 1] > took_ns; at--)
        rehearsals.sorted_ns[at] = rehearsals.sorted_ns[at - 1];
    rehearsals.sorted_ns[at] = took_ns;
    if (rehearsals.count < REHEARSALS)
        sys(SYS_madvise, rehearsals.pages, bytes, MADV_COLD);
    else
        mem_unmap((void *)rehearsals.pages, bytes);
}

uint32_t accessed_bit_ns(void)
{
    uint64_t median_ns = rehearsals.sorted_ns[excess_u64(rehearsals.count, 1) / 2];

    return (uint32_t)max_u64(median_ns / REHEARSAL_PAGES, MIN_BIT_NS);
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
