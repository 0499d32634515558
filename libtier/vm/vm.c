/* Mapping, unmapping, protecting and sealing. */
#include "vm/vm.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/shm.h>

#include "background/loop.h"
#include "engine/signals/guards.h"
#include "move/restore.h"
#include "move/stop.h"
#include "os/sys.h"
#include "os/thread.h"
#include "settings/config.h"
#include "space/directory.h"
#include "vm/init.h"
#include "vm/mlock.h"
#include "vm/pieces.h"
#include "vm/ranges.h"
#include "vm/unwrapped.h"

#define READ_WRITE (PROT_READ | PROT_WRITE)

/* With any other flag, a mapping is a stack, a device's, or something that we do not know. */
#define MANAGEABLE_FLAGS                                                                           \
    (MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_FIXED_NOREPLACE | MAP_NORESERVE |               \
     MAP_POPULATE | MAP_LOCKED | CPU_MAP_LOW | MAP_NONBLOCK)

static unsigned flags_at_birth(long prot, long flags)
{
    return (prot == READ_WRITE ? 0 : MAPPING_PROTECTED) |
           (vm_locks_future() || (flags & MAP_LOCKED) ? MAPPING_LOCKED : 0);
}

static bool may_be_hugetlb(long flags)
{
    return (flags & MAP_HUGETLB) || !(flags & MAP_ANONYMOUS);
}

static bool may_replace_managed(const void *addr, size_t bytes, int flags)
{
    size_t unit = may_be_hugetlb(flags) ? range_largest_page((uintptr_t)addr) : 1;

    return (flags & MAP_FIXED) && vm_concerns_us(addr, align_up(bytes, unit));
}

static long map_guarded(const struct call *call)
{
    long prot = call->arg[0];
    long flags = (uint32_t)call->arg[1];
    long domain = call->arg[1] >> 32;
    const long args[6] = {(long)call->start, (long)call->bytes, prot, flags,
                          call->arg[2],      call->arg[3]};
    uintptr_t end;
    long start;

    /* Outside the lock if possible: MAP_POPULATE can take long. */
    start = flags & MAP_FIXED ? -ENOMEM
                              : sys(SYS_mmap, args[0], args[1], prot, flags, args[4], args[5]);
    map_lock();
    vm_catch_up();
    if ((flags & MAP_FIXED) && range_end(call->start, call->bytes, &end))
        start = may_be_hugetlb(flags) ? range_overlay(call->start, end, SYS_mmap, args)
                                      : range_replace(call->start, end, SYS_mmap, args);
    else if (start == -ENOMEM)
        start = program_call(SYS_mmap, args);
    if (!sys_failed(start) && domain != VM_UNMANAGED &&
        range_end((uintptr_t)start, call->bytes, &end))
        range_add((struct mapping){(uintptr_t)start, end, (uint16_t)flags_at_birth(prot, flags),
                                   (uint16_t)domain});
    map_unlock();
    return start;
}

long vm_map(void *addr, size_t bytes, int prot, int flags, int fd, long offset, int domain)
{
    const int anonymous = MAP_PRIVATE | MAP_ANONYMOUS;
    long start;

    if ((flags & anonymous) != anonymous || (flags & ~MANAGEABLE_FLAGS))
        domain = VM_UNMANAGED;
    if (domain == VM_UNMANAGED && !may_replace_managed(addr, bytes, flags)) {
        start = sys(SYS_mmap, addr, bytes, prot, flags, fd, offset);
        if (start != -ENOMEM || !tiering_is_on() || thread_inside)
            return start;
    }
    vm_init();
    if (domain > DEFAULT_DOMAIN && !addr && prot == READ_WRITE)
        return vm_map_aligned(bytes, 1, domain);
    start = guard_call(
        map_guarded,
        (struct call){.start = (uintptr_t)addr,
                      bytes,
                      {prot, (long)((uint64_t)domain << 32 | (uint32_t)flags), fd, offset}});
    background_start_if_due();
    return start;
}

static long map_aligned_guarded(const struct call *call)
{
    size_t alignment = max_u64((size_t)call->arg[0], chunk_size);
    uint16_t domain = (uint16_t)call->arg[1];
    size_t bytes = align_up(call->bytes, page_size);
    /* A chunk belongs to one domain. */
    size_t padded_bytes = domain == DEFAULT_DOMAIN ? bytes : align_up(bytes, chunk_size);
    size_t raw_bytes = padded_bytes + alignment - page_size;
    uintptr_t start;
    long raw;

    if (!call->bytes || call->bytes >= ADDRESS_END || alignment >= ADDRESS_END)
        return call->bytes ? -ENOMEM : -EINVAL;
    map_lock();
    vm_catch_up();
    raw = program_call(SYS_mmap,
                       (long[6]){0, (long)raw_bytes, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1});
    start = align_up((uintptr_t)raw, alignment);
    if (!sys_failed(raw)) {
        uint16_t flags = (uint16_t)flags_at_birth(READ_WRITE, 0);
        size_t lead_bytes = start - (uintptr_t)raw;

        if (lead_bytes)
            sys(SYS_munmap, raw, lead_bytes);
        if (raw_bytes > lead_bytes + padded_bytes)
            sys(SYS_munmap, start + padded_bytes, raw_bytes - lead_bytes - padded_bytes);
        range_add((struct mapping){start, start + bytes, flags, domain});
        if (padded_bytes > bytes)
            range_add((struct mapping){start + bytes, start + padded_bytes,
                                       MAPPING_PADDING | MAPPING_SPECIAL, domain});
    }
    map_unlock();
    return sys_failed(raw) ? raw : (long)start;
}

long vm_map_aligned(size_t bytes, size_t alignment, int domain)
{
    long start;

    vm_init();
    start = guard_call(map_aligned_guarded,
                       (struct call){.bytes = bytes, .arg = {(long)alignment, domain}});
    background_start_if_due();
    return start;
}

static long attach_guarded(const struct call *call)
{
    const long args[6] = {call->arg[0], (long)call->start, call->arg[1]};
    uintptr_t start = call->arg[1] & SHM_RND ? align_down(call->start, SHMLBA) : call->start;
    struct shmid_ds segment;
    long result = sys(SYS_shmctl, args[0], IPC_STAT, &segment);
    uintptr_t end;

    /* Attaching needs the same permission to read, so it would fail in the same way. */
    if (result < 0)
        return result;
    map_lock();
    vm_catch_up();
    result = range_end(start, segment.shm_segsz, &end) ? range_overlay(start, end, SYS_shmat, args)
                                                       : program_call(SYS_shmat, args);
    map_unlock();
    return result;
}

long vm_attach(int id, void *addr, int flags)
{
    if (!(flags & SHM_REMAP) || !addr || !vm_concerns_us(addr, ADDRESS_END))
        return sys(SYS_shmat, id, addr, flags);
    return guard_call(attach_guarded, (struct call){.start = (uintptr_t)addr, .arg = {id, flags}});
}

static long unmap(uintptr_t start, uintptr_t end, const long *unused)
{
    (void)unused;
    return range_unmap(start, end);
}

static const struct range_action unmap_action = {unmap};

long vm_unmap(void *addr, size_t bytes)
{
    return vm_on_range(SYS_munmap, addr, bytes, 0, 0, &unmap_action);
}

/* `call` is {number, arg, arg}. */
static long protect_piece(const struct piece *piece, const long *call)
{
    /* To the program these pages are read-write already. The kernel's view is the engine's. */
    if (piece->tierable)
        return 0;
    return vm_include(piece->start, piece->end, call, MAPPING_PROTECTED);
}

static long protect(uintptr_t start, uintptr_t end, const long *call)
{
    bool keyed = call[0] == SYS_pkey_mprotect && call[2] > 0;

    if (call[1] == READ_WRITE && !keyed)
        return vm_each_piece(start, end, protect_piece, call, false);
    return vm_exclude(start, end, call, keyed ? MAPPING_SPECIAL : MAPPING_PROTECTED);
}

static const struct range_action protect_action = {protect};

long vm_protect(void *addr, size_t bytes, int prot, int pkey)
{
    long result = vm_on_range(pkey == -1 ? SYS_mprotect : SYS_pkey_mprotect, addr, bytes, prot,
                              pkey, &protect_action);

    background_start_if_due();
    return result;
}

void vm_after_fork_child(void)
{
    vm_catch_up_in_child();
    for_each_mapping (mapping, 0, ADDRESS_END) {
        size_t bytes = mapping.end - mapping.start;

        if (!(mapping.flags & MAPPING_UNINHERITED))
            continue;
        for_each_chunk (chunk, mapping.start, mapping.end) {
            chunk_lock_both(chunk);
            run_forget(run_within(chunk, mapping.start, mapping.end));
            chunk_unlock_both(chunk);
        }
        if (mapping.flags & MAPPING_DONTFORK) {
            mappings_remove(mapping.start, mapping.end);
        } else if (mapping_is_tierable(&mapping)) {
            /* A page that came back by mremap has lost the advice, and protections are copied. */
            sys(SYS_madvise, mapping.start, bytes, MADV_DONTNEED);
            if (tiers.guards)
                sys(SYS_madvise, mapping.start, bytes, ADVICE_GUARD_REMOVE);
            sys_insist("open a child's memory", SYS_mprotect, mapping.start, bytes, READ_WRITE);
            range_flag(mapping.start, mapping.end, 0, 0);
        }
    }
    vm_forget_locks();
}

static long seal(uintptr_t start, uintptr_t end, const long *call)
{
    return vm_exclude(start, end, call, MAPPING_SPECIAL);
}

static const struct range_action seal_action = {seal};

long vm_seal(void *addr, size_t bytes, long flags)
{
    /* With no length, the kernel only says whether it knows the call and the flags. */
    long result = sys(SYS_mseal, 0, 0, flags);

    return result < 0 ? result : vm_on_range(SYS_mseal, addr, bytes, flags, 0, &seal_action);
}

static long pin_guarded(const struct call *call)
{
    uintptr_t start = align_down(call->start, page_size);
    uintptr_t end =
        align_up(min_u64(call->start + min_u64(call->bytes, ADDRESS_END), ADDRESS_END), page_size);
    bool pinned = true;

    map_lock();
    vm_catch_up();
    for_each_mapping (mapping, start, end)
        pinned = pinned && (mapping.flags & MAPPING_KERNEL_PINNED);
    if (!pinned && !range_pin(start, end, MAPPING_KERNEL_PINNED))
        tiering_stop("out of memory for bookkeeping");
    map_unlock();
    return 0;
}

void vm_pin(const void *addr, size_t bytes)
{
    uintptr_t start = cpu_untag(addr);

    if (vm_concerns_us((void *)start, bytes))
        guard_call(pin_guarded, (struct call){.start = start, .bytes = bytes});
}
