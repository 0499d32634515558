#include "vm/ranges.h"

#include <errno.h>
#include <sys/mman.h>

#include "engine/registration.h"
#include "engine/userfault.h"
#include "engine/vmas.h"
#include "move/residency.h"
#include "move/restore.h"
#include "move/stop.h"
#include "os/numa.h"
#include "os/sys.h"
#include "settings/config.h"
#include "space/directory.h"

bool range_end(uintptr_t start, size_t bytes, uintptr_t *end)
{
    *end = align_up(start + bytes, page_size);
    return start % page_size == 0 && bytes < ADDRESS_END && start < min_u64(*end, ADDRESS_END);
}

void range_place(uintptr_t start, uintptr_t end)
{
    if (tiers.bind_mappings)
        nodes_prefer_range((void *)start, end - start, tiers.fast_nodes);
}

static void adopt(uintptr_t start, uintptr_t end)
{
    for_each_chunk (chunk, start, end) {
        chunk_lock_both(chunk);
        chunk_adopt(chunk, start, end);
        chunk_unlock_both(chunk);
    }
}

static void forget_locked(uintptr_t start, uintptr_t end)
{
    for_each_chunk (chunk, start, end)
        run_forget(run_within(chunk, start, end));
    mappings_remove(start, end);
}

void range_forget(uintptr_t start, uintptr_t end)
{
    struct mapping known;
    unsigned attempts = 0;

    if (!mappings_next(start, end, &known))
        return;
    while (engine_must_retry(mappings_reserve(1) ? 0 : -ENOMEM, &attempts, "forget a mapping"))
        ;
    chunks_lock_range(start, end);
    forget_locked(start, end);
    chunks_unlock_range(start, end);
}

static void gate_edge(uintptr_t addr)
{
    struct chunk *chunk = chunk_find(addr);

    if (chunk && domain_is_capped(chunk->domain)) {
        chunk_lock_both(chunk);
        chunk_gate(chunk);
        chunk_unlock_both(chunk);
    }
    residency_gate_around(addr);
}

void range_add(struct mapping mapping)
{
    if (mapping.end > ADDRESS_END || !mappings_reserve(4)) {
        log_warn_once("out of memory for bookkeeping, so less is tiered");
        return;
    }
    /*
     * The kernel gave this range out, so anything that we know there was unmapped behind our back.
     */
    range_forget(mapping.start, mapping.end);
    mapping.flags &= (uint16_t)~MAPPING_REGISTERED;
    mappings_add(mapping);
    range_place(mapping.start, mapping.end);
    adopt(mapping.start, mapping.end);
    gate_edge(mapping.start);
    gate_edge(mapping.end - page_size);
}

bool range_flag(uintptr_t start, uintptr_t end, unsigned set, unsigned clear)
{
    if (!mappings_reserve(1))
        return false;
    mappings_flag(start, end, set, clear);
    adopt(start, end);
    return true;
}

void range_release(uintptr_t start, uintptr_t end)
{
    for_each_chunk (chunk, start, end) {
        struct run run = run_within(chunk, start, end);

        chunk_lock_both(chunk);
        run_release(run);
        run_forget(run);
        chunk_unlock_both(chunk);
    }
    registration_end_whole(start, end);
}

static bool yielded_vmas(long result)
{
    if (result != -ENOMEM || tiers.mode == TIERING_STOPPED || !vmas_exhausted())
        return false;
    tiering_yield_vmas();
    return true;
}

static long call(long number, const long args[6])
{
    return sys_own(number, args[0], args[1], args[2], args[3], args[4], args[5]);
}

long program_call(long number, const long args[6])
{
    long result = call(number, args);

    return yielded_vmas(result) ? call(number, args) : result;
}

/* A call that fails may have cleared its target first. */
static void forget_unmapped_locked(uintptr_t start, uintptr_t end)
{
    for_each_mapping (mapping, start, end)
        if (sys_certain(SYS_msync, mapping.start, mapping.end - mapping.start, MS_ASYNC) == -ENOMEM)
            forget_locked(mapping.start, mapping.end);
}

/* Since Linux 5.16, mremap refuses an address inside a hugetlb page even if nothing would change.
 */
static long remap_to_itself(uintptr_t addr)
{
    return sys(SYS_mremap, addr, page_size, page_size, 0);
}

/* The true end of a new mapping. The kernel rounds one of hugetlb pages up to a whole page. */
static uintptr_t rounded_end(uintptr_t start, uintptr_t end, uintptr_t limit)
{
    for (size_t unit = 2 * page_size;
         end < limit && remap_to_itself(end) == -EINVAL && !sys_failed(remap_to_itself(start));
         unit *= 2)
        end = align_up(end, unit);
    return end;
}

/* The call may replace memory beyond `end`, up to `limit`. */
static long replace(uintptr_t start, uintptr_t end, uintptr_t limit, long number,
                    const long args[6])
{
    long result;

    if (!mappings_reserve(1))
        return -ENOMEM;
    /* Once the kernel is done, the addresses may be anyone's, so nothing may be under way there. */
    do {
        chunks_lock_range(start, limit);
        result = call(number, args);
        if (!sys_failed(result))
            forget_locked(start, rounded_end(start, end, limit));
        else
            forget_unmapped_locked(start, limit);
        chunks_unlock_range(start, limit);
    } while (yielded_vmas(result));
    return result;
}

long range_replace(uintptr_t start, uintptr_t end, long number, const long args[6])
{
    return replace(start, end, end, number, args);
}

size_t range_largest_page(uintptr_t start)
{
    return start % GIB ? start & -start : GIB;
}

long range_overlay(uintptr_t start, uintptr_t end, long number, const long args[6])
{
    return replace(start, end, align_up(end, range_largest_page(start)), number, args);
}

long range_unmap(uintptr_t start, uintptr_t end)
{
    struct mapping next;

    if (mappings_next(end, ADDRESS_END, &next) && next.start == end &&
        (next.flags & MAPPING_PADDING))
        end = next.end;
    return range_replace(start, end, SYS_munmap, (long[6]){(long)start, (long)(end - start)});
}

bool range_pin(uintptr_t start, uintptr_t end, unsigned flag)
{
    if (!range_flag(start, end, flag, 0))
        return false;
    for_each_chunk (chunk, start, end) {
        chunk_lock_both(chunk);
        run_bring_home(run_within(chunk, start, end));
        chunk_unlock_both(chunk);
    }
    return flag != MAPPING_KERNEL_PINNED || registration_prepare_again(start, end);
}
