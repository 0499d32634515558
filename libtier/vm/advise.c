#include "vm/advise.h"

#include <errno.h>
#include <sys/mman.h>

#include "background/loop.h"
#include "engine/chunk_state.h"
#include "engine/hazards.h"
#include "engine/registration.h"
#include "engine/signals/guards.h"
#include "engine/userfault.h"
#include "move/backpressure.h"
#include "move/restore.h"
#include "move/shadow.h"
#include "os/sys.h"
#include "space/directory.h"
#include "vm/hold.h"
#include "vm/pieces.h"
#include "vm/ranges.h"
#include "vm/vm.h"

/* Newer than the headers of Debian 12. */
#define ADVICE_DONTNEED_LOCKED 24

static long discard_piece(const struct piece *piece, const long *call)
{
    /* MADV_FREE lets the kernel take frames at any later time, unseen. At once is one such time. */
    const long eager[3] = {call[0],
                           piece->managed && call[1] == MADV_FREE ? MADV_DONTNEED : call[1]};
    long result;

    if (!piece->tierable)
        return vm_pass(piece->start, piece->end, eager);
    chunks_lock_range(piece->start, piece->end);
    result = sys_own(SYS_madvise, piece->start, piece->end - piece->start, eager[1]);
    if (result == 0)
        for_each_chunk (chunk, piece->start, piece->end)
            run_discarded(run_within(chunk, piece->start, piece->end));
    chunks_unlock_range(piece->start, piece->end);
    if (result == 0 && (piece->flags & MAPPING_KERNEL_PINNED))
        range_flag(piece->start, piece->end, 0, MAPPING_KERNEL_PINNED);
    if (result == 0 && (piece->flags & MAPPING_REGISTERED))
        registration_prepare_again(piece->start, piece->end);
    return result;
}

/*
 * Advice on read-ahead only tunes swap for private memory, and chunk_isolate() has taken it over.
 * Guards in tierable memory are ours: the program's own take their range out of it.
 */
static long unmanaged_piece(const struct piece *piece, const long *call)
{
    return piece->tierable ? 0 : vm_pass(piece->start, piece->end, call);
}

static long advise_huge(uintptr_t start, uintptr_t end, const long *call, unsigned flag)
{
    long result = vm_pass(start, end, call);

    if (result)
        return result;
    range_flag(start, end, flag, MAPPING_HUGE | MAPPING_NOHUGE);
    for_each_chunk (chunk, start, end) {
        chunk_lock_both(chunk);
        engine_state(chunk)->huge_denied = false;
        chunk_unlock_both(chunk);
    }
    return 0;
}

/* `call` is {number, advice, flag to set, flag to clear}. */
static long fork_piece(const struct piece *piece, const long *call)
{
    unsigned set = (unsigned)call[2];
    unsigned clear = (unsigned)call[3];
    long result;

    if (!piece->managed || ((piece->flags | set) & ~clear) == piece->flags)
        return vm_pass(piece->start, piece->end, call);
    if (!mappings_reserve(2))
        return -EAGAIN;
    /* Without UFFDIO_MOVE a shadow keeps the VMA that it was cut from, and so the old advice. */
    for_each_chunk (chunk, piece->start, piece->end) {
        chunk_lock_both(chunk);
        for (unsigned tier = 1; tier < tiers.ram_count; tier++)
            chunk_drop_shadows(chunk, NULL, tier, CHUNK_PAGES);
        chunk_unlock_both(chunk);
    }
    result = vm_pass(piece->start, piece->end, call);
    if (result == 0)
        mappings_flag(piece->start, piece->end, set, clear);
    return result;
}

static long advise_fork(uintptr_t start, uintptr_t end, const long *call, unsigned set,
                        unsigned clear)
{
    return vm_each_piece(start, end, fork_piece, (long[4]){call[0], call[1], set, clear}, true);
}

static long collapse(uintptr_t start, uintptr_t end, const long *call)
{
    long result;

    range_release(start, end);
    result = vm_pass(start, end, call);
    range_flag(start, end, 0, 0);
    return result;
}

static long advise(uintptr_t start, uintptr_t end, const long *call)
{
    switch (call[1]) {
    case MADV_DONTNEED:
    case ADVICE_DONTNEED_LOCKED:
    case MADV_FREE:
        return vm_each_piece(start, end, discard_piece, call, true);
    case MADV_NORMAL:
    case MADV_RANDOM:
    case ADVICE_GUARD_REMOVE:
    case MADV_SEQUENTIAL:
        return vm_each_piece(start, end, unmanaged_piece, call, true);
    case MADV_WILLNEED:
        background_fetch(start, end);
        return vm_pass(start, end, call);
    case MADV_HUGEPAGE:
        return advise_huge(start, end, call, MAPPING_HUGE);
    case MADV_NOHUGEPAGE:
        return advise_huge(start, end, call, MAPPING_NOHUGE);
    case ADVICE_COLLAPSE:
        return collapse(start, end, call);
    case MADV_DONTFORK:
        return advise_fork(start, end, call, MAPPING_DONTFORK, 0);
    case MADV_DOFORK:
        return advise_fork(start, end, call, 0, MAPPING_DONTFORK);
    case MADV_WIPEONFORK:
        return advise_fork(start, end, call, MAPPING_WIPEONFORK, 0);
    case MADV_KEEPONFORK:
        return advise_fork(start, end, call, 0, MAPPING_WIPEONFORK);
    default:
        return vm_exclude(start, end, call, MAPPING_SPECIAL);
    }
}

static const struct range_action advise_action = {advise};

static long populate(void *addr, size_t bytes, int advice)
{
    struct hold hold;
    long result;

    hold_begin(&hold);
    hold_range(&hold, addr, bytes, advice == MADV_POPULATE_READ ? HOLD_READ : HOLD_WRITE);
    result = sys(SYS_madvise, addr, bytes, advice);
    hold_end(&hold);
    return result;
}

long vm_advise(void *addr, size_t bytes, int advice)
{
    hazards_note_advice(advice);
    switch (advice) {
    case MADV_POPULATE_READ:
    case MADV_POPULATE_WRITE:
        return populate(addr, bytes, advice);
    case MADV_COLD:
    case MADV_PAGEOUT:
    case MADV_DONTDUMP:
    case MADV_DODUMP:
    case MADV_MERGEABLE:
    case MADV_UNMERGEABLE:
    case MADV_REMOVE:
        return sys(SYS_madvise, addr, bytes, advice);
    default:
        /* With no length, the kernel only says whether it knows the advice. */
        if (advice > MADV_NOHUGEPAGE && sys(SYS_madvise, 0, 0, advice) == -EINVAL)
            return -EINVAL;
        return vm_on_range(SYS_madvise, addr, bytes, advice, 0, &advise_action);
    }
}
