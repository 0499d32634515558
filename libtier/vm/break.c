#include "vm/break.h"

#include <errno.h>

#include "background/loop.h"
#include "os/sys.h"
#include "os/thread.h"
#include "space/directory.h"
#include "vm/init.h"
#include "vm/mlock.h"
#include "vm/ranges.h"
#include "vm/unwrapped.h"

/*
 * The last stretch that was added without a gap. glibc's malloc, which serves libtier itself, moves
 * the break too, so only pages that lie wholly in such a stretch are managed.
 */
static uintptr_t stretch_start, stretch_end;

static void add_growth(uintptr_t start, uintptr_t end)
{
    struct mapping mapping = {.flags = vm_locks_future() ? MAPPING_LOCKED : 0};

    if (start != stretch_end)
        stretch_start = start;
    stretch_end = end;
    mapping.start = max_u64(align_up(stretch_start, page_size), align_down(start, page_size));
    mapping.end = align_down(end, page_size);
    if (mapping.start < mapping.end)
        range_add(mapping);
}

static long break_guarded(const struct call *call)
{
    int (*brk)(void *) = (int (*)(void *))call->arg[0];
    uintptr_t end = call->start;
    uintptr_t old_end;
    long result;

    map_lock();
    vm_catch_up();
    old_end = (uintptr_t)sys_certain(SYS_brk, 0);
    /* The page that the break will lie in may go to glibc in part, so it is released as well. */
    if (end && end < old_end) {
        range_release(align_down(end, page_size), align_up(old_end, page_size));
        range_forget(align_down(end, page_size), align_up(old_end, page_size));
    }
    result = brk((void *)end) == 0 ? 0 : -ENOMEM;
    if (result == 0 && call->arg[1] && end > old_end)
        add_growth(old_end, end);
    map_unlock();
    return result;
}

long vm_break(int (*brk)(void *), uintptr_t end, bool managed)
{
    long result;

    vm_init();
    result = guard_call(break_guarded, (struct call){.start = end, .arg = {(long)brk, managed}});
    background_start_if_due();
    return result;
}
