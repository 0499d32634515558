#include "engine/vmas.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "engine/chunk_state.h"
#include "engine/engine.h"
#include "engine/userfault.h"
#include "os/log.h"
#include "os/sys.h"
#include "space/directory.h"

#define DEFAULT_MAX_MAP_COUNT 65530

/* Shares of the limit, with the program's own VMAs counted in. */
#define ACCESSED_BITS_PERCENT 25
#define SPAN_PERCENT 35
#define MOVER_PERCENT 60
#define SHORT_PERCENT 70
#define GONE_PERCENT 80

/* Pages of alternating protection. Unmapping them all needs no split. */
#define RESERVE_PAGES 32

static _Atomic int64_t limit = DEFAULT_MAX_MAP_COUNT;
static _Atomic int64_t isolated_chunks;
static _Atomic int64_t unmodelled;
static atomic_long reserve;
static atomic_bool reserve_was_needed;

void vmas_init(void)
{
    char text[32];
    long start;

    if (sys_read_file("/proc/sys/vm/max_map_count", text, sizeof(text)) > 0)
        limit = strtol(text, NULL, 10);
    if (reserve)
        return;
    start = sys(SYS_mmap, NULL, (RESERVE_PAGES + 1) * page_size, PROT_READ,
                MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (sys_failed(start))
        return;
    for (size_t page = 1; page < RESERVE_PAGES; page += 2)
        sys(SYS_mprotect, (size_t)start + page * page_size, page_size, PROT_NONE);
    reserve = start;
}

static int64_t modelled(void)
{
    /* Without UFFDIO_MOVE, a shadow gets to its staging area by mremap. */
    return isolated_chunks + (engine_splits_vmas() ? chunks_protection_boundaries() : 0) +
           (userfault_can_move() ? 0 : chunks_shadow_boundaries());
}

uint64_t vmas_count(void)
{
    return (uint64_t)(modelled() + unmodelled);
}

uint64_t vmas_limit(void)
{
    return (uint64_t)limit;
}

static int64_t left_below(int percent)
{
    return limit * percent / 100 - modelled() - unmodelled;
}

int64_t vmas_spare(void)
{
    return reserve_was_needed ? -1 : left_below(MOVER_PERCENT);
}

bool vmas_want_merging(void)
{
    return left_below(SPAN_PERCENT) <= 0;
}

enum vma_supply vmas_supply(void)
{
    if (reserve_was_needed || left_below(GONE_PERCENT) <= 0)
        return VMAS_GONE;
    return left_below(SHORT_PERCENT) <= 0 ? VMAS_SHORT : VMAS_AMPLE;
}

void vmas_calibrate(uint64_t counted)
{
    unmodelled = (int64_t)excess_u64(counted, (uint64_t)modelled());
}

void vmas_note_extra(int64_t count)
{
    unmodelled += count;
}

void vmas_after_fork_child(void)
{
    /* Each inherited VMA has an anon_vma of its own, and never merges with its neighbours again. */
    unmodelled += (modelled() - isolated_chunks) / 2;
}

static bool kernel_refuses_split(void)
{
    long start = sys(SYS_mmap, NULL, 3 * page_size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    long result;

    if (sys_failed(start))
        return start == -ENOMEM;
    result = sys(SYS_mprotect, (size_t)start + page_size, page_size, PROT_READ);
    sys(SYS_munmap, start, 3 * page_size);
    return result == -ENOMEM;
}

bool vmas_give_reserve(void)
{
    long start = reserve && kernel_refuses_split() ? atomic_exchange(&reserve, 0) : 0;

    if (!start)
        return false;
    reserve_was_needed = true;
    sys(SYS_munmap, (size_t)start + page_size, (RESERVE_PAGES - 1) * page_size);
    return true;
}

bool vmas_exhausted(void)
{
    return modelled() > 0 && kernel_refuses_split();
}

bool vmas_reserve_was_needed(void)
{
    return reserve_was_needed;
}

/* Where it serves only accessed bits, a refusal keeps no page resident, and is not worth a word. */
static bool may_isolate(void)
{
    if (!engine_splits_vmas())
        return !reserve_was_needed && left_below(ACCESSED_BITS_PERCENT) > 0;
    if (vmas_spare() <= 0)
        log_warn_once("short of memory mappings, so less is tiered. Raise vm.max_map_count");
    return vmas_spare() > 0;
}

bool chunk_isolate(struct chunk *chunk)
{
    int advice = chunk->start / chunk_size % 2 ? MADV_RANDOM : MADV_SEQUENTIAL;
    struct pageset managed;

    if (chunk->own_vma)
        return true;
    if (!engine_state(chunk)->vma_counted) {
        if (!may_isolate())
            return false;
        isolated_chunks++;
        engine_state(chunk)->vma_counted = true;
        /* The gap below it becomes a VMA too. */
        unmodelled += !chunk_find(chunk->start - chunk_size);
    }
    managed = chunk_select(chunk, NULL, IS_MANAGED);
    for_each_run (run, chunk, &managed)
        if (sys(SYS_madvise, run_start(run), run_bytes(run), advice) < 0)
            return false;
    chunk->own_vma = true;
    return true;
}

void chunk_deny_huge(struct chunk *chunk)
{
    struct pageset managed;

    if (!chunk->wants_huge || engine_state(chunk)->huge_denied || !chunk_isolate(chunk))
        return;
    engine_state(chunk)->huge_denied = true;
    managed = chunk_select(chunk, NULL, IS_MANAGED);
    for_each_run (run, chunk, &managed)
        sys(SYS_madvise, run_start(run), run_bytes(run), MADV_NOHUGEPAGE);
}

void run_end_isolation(struct run run)
{
    if (engine_state(run.chunk)->vma_counted)
        sys(SYS_madvise, run_start(run), run_bytes(run), MADV_NORMAL);
    run.chunk->own_vma = false;
}

void chunk_forget_isolation(struct chunk *chunk)
{
    if (engine_state(chunk)->vma_counted) {
        isolated_chunks--;
        unmodelled -= unmodelled > 0 && !chunk_find(chunk->start - chunk_size);
    }
    engine_state(chunk)->vma_counted = false;
    chunk->own_vma = false;
}

bool vmas_allow(const struct chunk *chunk, const struct pageset *pages, enum page_state state)
{
    int64_t spare = vmas_spare();
    int growth;

    if (!engine_splits_vmas() || spare > CHUNK_PAGES)
        return true;
    growth = chunk_boundary_growth(chunk, pages, state);
    if (growth <= 0 || growth <= spare)
        return true;
    log_warn_once("short of memory mappings, so less is tiered. Raise vm.max_map_count, or see "
                  "`tier doctor` about the uffd engine");
    return false;
}

bool vmas_may_split(void)
{
    return !engine_splits_vmas() || vmas_supply() != VMAS_GONE;
}

bool vmas_widen(struct run *run)
{
    enum vma_supply supply = engine_splits_vmas() ? vmas_supply() : VMAS_AMPLE;
    const struct chunk *chunk = run->chunk;
    struct run whole;
    bool open_below, open_above;

    if (supply == VMAS_AMPLE)
        return false;
    whole = run_spread(*run, state_in(page_state(chunk, run->first), IS_UNREADABLE) ? IS_UNREADABLE
                                                                                    : IS_READ_ONLY);
    open_below = whole.first > 0 && state_in(page_state(chunk, whole.first - 1), IS_WRITABLE);
    open_above =
        run_end(whole) < CHUNK_PAGES && state_in(page_state(chunk, run_end(whole)), IS_WRITABLE);
    if (supply == VMAS_GONE || (!open_below && !open_above))
        *run = whole;
    else if (open_below &&
             (!open_above || run->first - whole.first < run_end(whole) - run_end(*run)))
        *run = run_head(whole, run_end(*run) - whole.first);
    else
        *run = run_after(whole, run->first - whole.first);
    return true;
}

bool vmas_gain_from_opening(const struct chunk *chunk)
{
    return engine_splits_vmas() && chunk_count(chunk, IS_MANAGED & ~IS_UNREADABLE);
}
