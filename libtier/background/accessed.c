#include "background/accessed.h"

#include <sys/mman.h>

#include "background/chunk_state.h"
#include "engine/vmas.h"
#include "move/stop.h"
#include "os/fd.h"
#include "os/mem.h"
#include "os/smaps.h"
#include "os/sys.h"
#include "space/directory.h"

/* A reading is repeated only after this many times its cost. */
#define SCAN_REST_FACTOR 10

/* A page walk. The calibration's pages share one page table, as a program's seldom do. */
#define MIN_BIT_NS 60
#define CALIBRATION_PAGES 32
#define CALIBRATION_ROUNDS 7

/* A child times afresh, since frames that its parent shares would be timed for their copying. */
static struct {
    volatile char *pages;
    uint64_t sorted_ns[CALIBRATION_ROUNDS];
    unsigned count;
} calibration ZEROED_IN_CHILD;

static struct scan {
    uint64_t next_ns, reading_ns;
    bool saw_io_uring;
} scan ZEROED_IN_CHILD;

static void note_vma(const struct smaps_entry *entry)
{
    struct chunk *chunk = chunk_find(entry->start);
    unsigned first = page_index(entry->start);

    scan.saw_io_uring |= entry->io_uring;
    if (!chunk || entry->end > chunk->start + chunk_size || !entry->readable ||
        page_state(chunk, first) == PAGE_FOREIGN)
        return;
    if (scan_state(chunk)->scanned_pages == REFERENCED_UNKNOWN)
        scan_state(chunk)->scanned_pages = 0;
    scan_state(chunk)->scanned_pages += (uint32_t)(entry->referenced_bytes / page_size);
    scan_state(chunk)->scanned_huge |= entry->huge_bytes;
    scan_state(chunk)->scanned_shared |= entry->shared_bytes;
}

bool accessed_read(void)
{
    uint64_t began_ns;
    long vmas;

    if (fd_get(FD_SMAPS) < 0 || sys_now_ns() < scan.next_ns)
        return false;
    for_each_chunk (chunk, 0, ADDRESS_END) {
        bool has_mapped = chunk_count(chunk, IS_AT_REST);

        scan_state(chunk)->scanned_pages = has_mapped ? REFERENCED_UNKNOWN : 0;
        scan_state(chunk)->scanned_huge = scan_state(chunk)->scanned_shared = false;
        if (has_mapped && !chunk->own_vma) {
            chunk_claim_locked(chunk);
            if (tiering_is_on())
                chunk_isolate(chunk);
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
        tiering_note_unseen_io("io_uring");
    return true;
}

uint64_t accessed_reading_ns(void)
{
    return scan.reading_ns;
}

static uint64_t time_touches(void)
{
    uint64_t began_ns = sys_now_ns();

    for (size_t page = 0; page < CALIBRATION_PAGES; page++)
        calibration.pages[page * page_size] = 1;
    return sys_now_ns() - began_ns;
}

/* One in each pass. Back to back, they would find the caches warm and show half the cost. */
void accessed_calibrate(void)
{
    const size_t bytes = CALIBRATION_PAGES * page_size;
    uint64_t took_ns;
    unsigned at;

    if (calibration.count == CALIBRATION_ROUNDS)
        return;
    if (!calibration.pages) {
        calibration.pages = mem_map(bytes);
        if (!calibration.pages)
            return;
        time_touches();
        sys(SYS_madvise, calibration.pages, bytes, MADV_COLD);
    }
    took_ns = time_touches();
    for (at = calibration.count++; at > 0 && calibration.sorted_ns[at - 1] > took_ns; at--)
        calibration.sorted_ns[at] = calibration.sorted_ns[at - 1];
    calibration.sorted_ns[at] = took_ns;
    if (calibration.count < CALIBRATION_ROUNDS)
        sys(SYS_madvise, calibration.pages, bytes, MADV_COLD);
    else
        mem_unmap((void *)calibration.pages, bytes);
}

uint32_t accessed_bit_ns(void)
{
    uint64_t median_ns = calibration.sorted_ns[excess_u64(calibration.count, 1) / 2];

    return (uint32_t)max_u64(median_ns / CALIBRATION_PAGES, MIN_BIT_NS);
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
