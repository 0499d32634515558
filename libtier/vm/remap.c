/*
 * mremap. The kernel moves one VMA at a time, and we have cut the program's mapping into many.
 * Stored pages are carried to the new address without being decompressed.
 */
#include "vm/remap.h"

#include <errno.h>
#include <sys/mman.h>

#include "background/loop.h"
#include "engine/registration.h"
#include "engine/userfault.h"
#include "move/restore.h"
#include "os/mem.h"
#include "os/sys.h"
#include "os/thread.h"
#include "space/directory.h"
#include "space/hold_table.h"
#include "vm/pieces.h"
#include "vm/ranges.h"
#include "vm/unwrapped.h"
#include "vm/vm.h"

struct remap {
    uintptr_t start, target;
    size_t bytes, new_bytes;
    long flags;
};

struct luggage {
    struct carried {
        size_t offset;
        struct page page;
    } * pages;
    size_t count, capacity;
};

static long ask_kernel(struct remap remap)
{
    const long args[6] = {(long)remap.start, (long)remap.bytes, (long)remap.new_bytes, remap.flags,
                          (long)remap.target};
    uintptr_t end;

    if ((remap.flags & MREMAP_FIXED) && range_end(remap.target, remap.new_bytes, &end))
        return range_replace(remap.target, end, SYS_mremap, args);
    return program_call(SYS_mremap, args);
}

/* Takes the stored pages out of the range, and leaves ordinary holes. */
static struct luggage pack(uintptr_t start, uintptr_t end)
{
    struct luggage luggage = {0};

    for_each_chunk (chunk, start, end)
        luggage.capacity += chunk_count(chunk, IS_STORED);
    luggage.pages = luggage.capacity ? mem_map(luggage.capacity * sizeof(*luggage.pages)) : NULL;
    for_each_chunk (chunk, start, end) {
        struct run run = run_within(chunk, start, end);
        struct pageset stored = run_pages(run);

        chunk_lock_both(chunk);
        stored = chunk_select(chunk, &stored, IS_STORED);
        for_each_page (page, &stored) {
            if (!luggage.pages || luggage.count == luggage.capacity)
                break;
            luggage.pages[luggage.count++] =
                (struct carried){chunk->start + page * page_size - start, page_get(chunk, page)};
            page_set(chunk, page, (struct page){.state = PAGE_GATED});
        }
        run_release(run);
        run_forget(run);
        chunk_unlock_both(chunk);
    }
    registration_end_whole(start, end);
    return luggage;
}

static void unload(const struct carried *carried, uintptr_t start)
{
    copy_decode(carried->page, start + carried->offset, (void *)(start + carried->offset));
    if (!carried->page.filled)
        store_drop(tiers.list[carried->page.tier].store, carried->page.handle);
}

/* Stores a run of neighbouring pages again. The chunk is locked. */
static bool stow(struct run run, const struct carried *carried)
{
    struct pageset pages = run_pages(run);
    struct pageset hidden = chunk_select(run.chunk, &pages, IS_MANAGED);

    if (pageset_count(&hidden) != run.count || pageset_has(&run.chunk->pinned, run.first))
        return false;
    run_open(run, WANT_WRITE);
    holds_invalidate();
    hidden = engine->tighten(run, ACCESS_OPEN, ACCESS_ABSENT);
    if (pageset_is_empty(&hidden))
        return false;
    /* khugepaged may have filled the holes while they were ordinary. */
    if (sys_own(SYS_madvise, run_start(run), run_bytes(run), MADV_DONTNEED) < 0) {
        run_set_state(run, PAGE_GATED);
        run_open(run, WANT_WRITE);
        return false;
    }
    run_set_state(run, PAGE_EMPTY);
    for (unsigned at = 0; at < run.count; at++)
        page_set(run.chunk, run.first + at, carried[at].page);
    engine_try(seal, run);
    return true;
}

static void unpack(struct luggage *luggage, uintptr_t start)
{
    for (size_t at = 0; at < luggage->count;) {
        const struct carried *first = &luggage->pages[at];
        struct run run = {NULL, page_index(start + first->offset), 1};
        bool stowed = false;

        while (at + run.count < luggage->count && run_end(run) < CHUNK_PAGES &&
               first[run.count].offset == first->offset + run_bytes(run))
            run.count++;
        run.chunk = tiering_is_on() ? chunk_obtain(start + first->offset) : NULL;
        if (run.chunk) {
            chunk_lock_both(run.chunk);
            stowed = stow(run, first);
            chunk_unlock_both(run.chunk);
        }
        for (unsigned page = 0; !stowed && page < run.count; page++)
            unload(first + page, start);
        at += run.count;
    }
    if (luggage->pages)
        mem_unmap(luggage->pages, luggage->capacity * sizeof(*luggage->pages));
}

/* Asks for a growth that cannot be had. The kernel objects to a range of several VMAs first. */
static bool is_one_vma(uintptr_t start, size_t bytes)
{
    return bytes == page_size ||
           sys_certain(SYS_mremap, start, bytes, ADDRESS_END - 2 * page_size, 0) != -EFAULT;
}

/*
 * Moves VMA by VMA, from the top. The first step is the one that grows, and so the one that may be
 * refused; after it there is no way back. Each step is checked first, because a failed mremap has
 * already unmapped its target, and another thread could be given the hole.
 */
static long move_piecewise(struct remap remap)
{
    const long flags = remap.flags | MREMAP_FIXED;
    size_t left_bytes = remap.bytes;
    size_t step_bytes = left_bytes;
    unsigned attempts = 0;
    bool begun = false;

    while (left_bytes) {
        size_t offset = left_bytes - min_u64(step_bytes, left_bytes);
        long result;

        if (!is_one_vma(remap.start + offset, left_bytes - offset)) {
            step_bytes = align_up((left_bytes - offset) / 2, page_size);
            continue;
        }
        result = sys(SYS_mremap, remap.start + offset, left_bytes - offset,
                     (begun ? left_bytes : remap.new_bytes) - offset, flags, remap.target + offset);
        if (!sys_failed(result)) {
            left_bytes = offset;
            step_bytes = min_u64(2 * step_bytes, remap.bytes);
            begun = true;
        } else if (!begun) {
            return result;
        } else {
            engine_must_retry(result, &attempts, "finish moving a mapping");
        }
    }
    return (long)remap.target;
}

static long reserve(uintptr_t start, size_t bytes, long flags)
{
    const long args[6] = {(long)start, (long)bytes, PROT_NONE,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | flags, -1};

    return flags ? range_replace(start, start + bytes, SYS_mmap, args)
                 : program_call(SYS_mmap, args);
}

static long move(struct remap remap)
{
    bool fixed = remap.flags & MREMAP_FIXED;
    long result;

    if (is_one_vma(remap.start, remap.bytes))
        return ask_kernel(remap);
    result = reserve(fixed ? remap.target : 0, remap.new_bytes, fixed ? MAP_FIXED : 0);
    if (sys_failed(result))
        return result;
    remap.target = (uintptr_t)result;
    result = move_piecewise(remap);
    if (sys_failed(result))
        sys(SYS_munmap, remap.target, remap.new_bytes);
    return result;
}

static long grow_in_place(struct remap remap, struct mapping last)
{
    uintptr_t end = remap.start + remap.bytes;
    long result;

    /* The new pages join the last one's VMA, so that must be as the program left it. */
    range_release(end - page_size, end);
    result = program_call(SYS_mremap, (long[6]){(long)(end - page_size), (long)page_size,
                                                (long)(remap.new_bytes - remap.bytes + page_size)});
    range_flag(end - page_size, end, 0, 0);
    if (sys_failed(result))
        return result;
    range_add((struct mapping){end, remap.start + remap.new_bytes, last.flags, last.domain});
    return (long)remap.start;
}

static long relocate(struct remap remap, struct mapping whole)
{
    struct luggage luggage = pack(whole.start, whole.end);
    long result;

    mappings_remove(whole.start, whole.end);
    result = move(remap);
    if (sys_failed(result) || (remap.flags & MREMAP_DONTUNMAP))
        range_add(whole);
    if (!sys_failed(result))
        range_add((struct mapping){(uintptr_t)result, (uintptr_t)result + remap.new_bytes,
                                   whole.flags, whole.domain});
    unpack(&luggage, sys_failed(result) ? remap.start : (uintptr_t)result);
    return result;
}

/* Whether the program knows the range as one mapping. If so, describes it. */
static bool is_uniform(uintptr_t start, uintptr_t end, struct mapping *whole)
{
    if (!mappings_cover(start, end) || !mappings_next(start, end, whole))
        return false;
    for_each_mapping (mapping, start, end) {
        if ((mapping.flags ^ whole->flags) & (MAPPING_EXCLUDED | MAPPING_UNINHERITED))
            return false;
        whole->flags |= mapping.flags;
    }
    whole->end = end;
    return true;
}

static bool is_valid(struct remap remap)
{
    bool overlaps =
        remap.start < remap.target + remap.new_bytes && remap.target < remap.start + remap.bytes;

    if (remap.flags & ~(long)(MREMAP_MAYMOVE | MREMAP_FIXED | MREMAP_DONTUNMAP))
        return false;
    if ((remap.flags & (MREMAP_FIXED | MREMAP_DONTUNMAP)) && !(remap.flags & MREMAP_MAYMOVE))
        return false;
    if ((remap.flags & MREMAP_DONTUNMAP) && remap.bytes != remap.new_bytes)
        return false;
    return !(remap.flags & MREMAP_FIXED) || (remap.target % page_size == 0 && !overlaps);
}

static long remap_locked(struct remap remap)
{
    bool must_move = remap.flags & (MREMAP_FIXED | MREMAP_DONTUNMAP);
    struct mapping whole;
    long result;

    if (!mappings_next(remap.start, remap.start + remap.bytes, &whole))
        return ask_kernel(remap);
    if (!is_valid(remap))
        return -EINVAL;
    if (!mappings_reserve(12))
        return -ENOMEM;
    if (remap.new_bytes < remap.bytes) {
        result = range_unmap(remap.start + remap.new_bytes, remap.start + remap.bytes);
        if (result)
            return result;
        remap.bytes = remap.new_bytes;
    }
    if (!must_move && remap.new_bytes == remap.bytes)
        return (long)remap.start;
    if (!is_uniform(remap.start, remap.start + remap.bytes, &whole)) {
        /* Mostly an error. If the kernel does it all the same, the memory is no longer ours. */
        range_release(remap.start, remap.start + remap.bytes);
        result = ask_kernel(remap);
        if (sys_failed(result))
            range_flag(remap.start, remap.start + remap.bytes, 0, 0);
        else
            mappings_remove(remap.start, remap.start + remap.bytes);
        return result;
    }
    result = must_move ? -ENOMEM : grow_in_place(remap, whole);
    return result == -ENOMEM && (remap.flags & MREMAP_MAYMOVE) ? relocate(remap, whole) : result;
}

static long remap_guarded(const struct call *call)
{
    long result;

    map_lock();
    vm_catch_up();
    result = remap_locked((struct remap){call->start, (uintptr_t)call->arg[2],
                                         align_up(call->bytes, page_size),
                                         align_up((size_t)call->arg[0], page_size), call->arg[1]});
    map_unlock();
    return result;
}

long vm_remap(void *addr, size_t bytes, size_t new_bytes, int flags, void *new_addr)
{
    bool concerns_us = vm_concerns_us(addr, bytes) ||
                       ((flags & MREMAP_FIXED) && vm_concerns_us(new_addr, new_bytes));
    uintptr_t end;
    long result;

    if (!concerns_us || !range_end((uintptr_t)addr, new_bytes, &end) || bytes >= ADDRESS_END)
        return sys(SYS_mremap, addr, bytes, new_bytes, flags, new_addr);
    result = guard_call(
        remap_guarded,
        (struct call){.start = (uintptr_t)addr, bytes, {(long)new_bytes, flags, (long)new_addr}});
    background_start_if_due();
    return result;
}
