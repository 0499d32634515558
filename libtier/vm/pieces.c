#include "vm/pieces.h"

#include <errno.h>

#include "os/sys.h"
#include "os/thread.h"
#include "space/directory.h"
#include "vm/ranges.h"
#include "vm/unwrapped.h"

bool vm_concerns_us(const void *addr, size_t bytes)
{
    uintptr_t start = (uintptr_t)addr;

    return bytes && mappings_may_overlap(start, start + min_u64(bytes, ADDRESS_END));
}

long vm_pass(uintptr_t start, uintptr_t end, const long *call)
{
    return program_call(call[0], (long[6]){(long)start, (long)(end - start), call[1], call[2]});
}

static long on_range_guarded(const struct call *call)
{
    uintptr_t end = call->start + call->bytes;
    struct mapping mapping;
    long result;

    map_lock();
    vm_catch_up();
    if (mappings_next(call->start, end, &mapping)) {
        result = ((const struct range_action *)call->input[0])->run(call->start, end, call->arg);
        map_unlock();
        return result;
    }
    map_unlock();
    result = sys(call->arg[0], call->start, call->bytes, call->arg[1], call->arg[2]);
    if (result == -ENOMEM) {
        map_lock();
        result = vm_pass(call->start, end, call->arg);
        map_unlock();
    }
    return result;
}

long vm_on_range(long number, void *addr, size_t bytes, long a, long b,
                 const struct range_action *action)
{
    uintptr_t end;

    if (!vm_concerns_us(addr, bytes) || !range_end((uintptr_t)addr, bytes, &end))
        return sys(number, addr, bytes, a, b);
    return guard_call(on_range_guarded, (struct call){.start = (uintptr_t)addr,
                                                      end - (uintptr_t)addr,
                                                      {number, a, b},
                                                      .input = {action}});
}

long vm_each_piece(uintptr_t start, uintptr_t end,
                   long (*function)(const struct piece *, const long *), const long *call,
                   bool past_holes)
{
    long deferred = 0;

    while (start < end) {
        struct piece piece = {.start = start, .end = end};
        struct mapping mapping;
        long result;

        if (mappings_next(start, end, &mapping)) {
            piece.managed = mapping.start == start;
            piece.tierable = piece.managed && mapping_is_tierable(&mapping);
            piece.flags = piece.managed ? mapping.flags : 0;
            piece.end = piece.managed ? mapping.end : mapping.start;
        }
        result = function(&piece, call);
        if (result && (result != -ENOMEM || !past_holes))
            return result;
        deferred = result ? result : deferred;
        start = piece.end;
    }
    return deferred;
}

long vm_exclude(uintptr_t start, uintptr_t end, const long *call, unsigned flag)
{
    long result;

    if (!mappings_reserve(1))
        return -ENOMEM;
    range_release(start, end);
    result = vm_pass(start, end, call);
    /* A call that fails at a hole has done its work up to there. Missed locks are noticed later. */
    if (result == -EINVAL || (result && flag == MAPPING_LOCKED))
        flag = 0;
    range_flag(start, end, flag, 0);
    return result;
}

long vm_include(uintptr_t start, uintptr_t end, const long *call, unsigned flag)
{
    long result = vm_pass(start, end, call);

    if (result == 0)
        range_flag(start, end, 0, flag);
    return result;
}
