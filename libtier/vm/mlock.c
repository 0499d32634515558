#include "vm/mlock.h"

#include <fcntl.h>
#include <sys/mman.h>

#include "os/mem.h"
#include "os/smaps.h"
#include "os/sys.h"
#include "os/thread.h"
#include "space/directory.h"
#include "vm/init.h"
#include "vm/pieces.h"
#include "vm/ranges.h"
#include "vm/unwrapped.h"

static bool lock_future;

bool vm_locks_future(void)
{
    return lock_future;
}

static void note_future(bool locked)
{
    lock_future = locked;
    mem_note_future_locks(locked);
}

static long lock(uintptr_t start, uintptr_t end, const long *call)
{
    return (call[0] == SYS_munlock ? vm_include : vm_exclude)(start, end, call, MAPPING_LOCKED);
}

static const struct range_action lock_action = {lock};

/* Unlike the other calls, these take any address. */
static long lock_unaligned(long number, const void *addr, size_t bytes, unsigned flags)
{
    size_t offset = (uintptr_t)addr % sys_page_bytes();

    if (!bytes || bytes >= ADDRESS_END)
        return sys(number, addr, bytes, flags);
    return vm_on_range(number, (char *)addr - offset, bytes + offset, flags, 0, &lock_action);
}

long vm_lock(const void *addr, size_t bytes, unsigned flags)
{
    return lock_unaligned(flags ? SYS_mlock2 : SYS_mlock, addr, bytes, flags);
}

long vm_unlock(const void *addr, size_t bytes)
{
    return lock_unaligned(SYS_munlock, addr, bytes, 0);
}

void vm_forget_locks(void)
{
    struct mapping locked;

    note_future(false);
    for (uintptr_t at = 0; mappings_next(at, ADDRESS_END, &locked); at = locked.end)
        if (locked.flags & MAPPING_LOCKED)
            range_flag(locked.start, locked.end, 0, MAPPING_LOCKED);
}

/* As with mlockall, a range that cannot be filled is no error. */
static void fill_unless_ours(const struct smaps_entry *entry)
{
    for (uintptr_t at = entry->start, end; at < entry->end; at = end) {
        end = mem_next_boundary(at, entry->end);
        if (!mem_is_ours(at))
            sys(SYS_mlock, at, end - at);
    }
}

/*
 * Our own memory is mostly unused address space, which a lock would fill and keep us from emptying.
 * So all is first locked without being filled, and then only the program's memory is filled.
 */
static long lock_current(long flags)
{
    long smaps = flags & MCL_ONFAULT
                     ? -1
                     : sys(SYS_openat, AT_FDCWD, "/proc/self/smaps", O_RDONLY | O_CLOEXEC);
    long result = sys(SYS_mlockall, smaps < 0 ? flags : flags | MCL_ONFAULT);

    if (result == 0 && smaps >= 0) {
        if (flags & MCL_FUTURE)
            sys(SYS_mlockall, MCL_FUTURE);
        if (smaps_read((int)smaps, fill_unless_ours) <= 0)
            sys(SYS_mlockall, flags);
    }
    if (result == 0)
        mem_unlock_all();
    if (smaps >= 0)
        sys_certain(SYS_close, smaps);
    return result;
}

static long lock_all_guarded(const struct call *call)
{
    long flags = call->arg[1];
    long result;

    map_lock();
    vm_catch_up();
    if (flags & MCL_CURRENT)
        range_release(0, ADDRESS_END);
    /* Before the call, since our threads may be mapping memory meanwhile. */
    mem_note_future_locks(lock_future || (flags & MCL_FUTURE));
    result = flags & MCL_CURRENT ? lock_current(flags) : sys(call->arg[0], flags);
    if (result == 0 && call->arg[0] == SYS_munlockall)
        vm_forget_locks();
    else
        note_future(result == 0 ? flags & MCL_FUTURE : lock_future);
    if (flags & MCL_CURRENT)
        range_flag(0, ADDRESS_END, result == 0 ? MAPPING_LOCKED : 0, 0);
    map_unlock();
    return result;
}

long vm_lock_all(int flags)
{
    vm_init();
    return guard_call(lock_all_guarded, (struct call){.arg = {SYS_mlockall, flags}});
}

long vm_unlock_all(void)
{
    vm_init();
    return guard_call(lock_all_guarded, (struct call){.arg = {SYS_munlockall}});
}
