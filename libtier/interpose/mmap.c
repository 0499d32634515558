/* The wrappers of the calls that map, protect, lock and advise on memory. */
#undef _FILE_OFFSET_BITS /* it would rename mmap to mmap64 */

#include "interpose/mmap.h"

#include <errno.h>
#include <linux/io_uring.h>
#include <linux/magic.h>
#include <stdarg.h>
#include <sys/mman.h>
#include <sys/vfs.h>

#include "os/sys.h"
#include "os/thread.h"
#include "runtime/switch.h"
#include "vm/advise.h"
#include "vm/init.h"
#include "vm/remap.h"
#include "vm/vm.h"

/* Every user of a ring maps its submission entries, and no other anonymous inode has that offset.
 */
static bool is_io_uring(int flags, int fd, long offset)
{
    struct statfs filesystem = {0};

    return !(flags & MAP_ANONYMOUS) && offset == (long)IORING_OFF_SQES &&
           sys(SYS_fstatfs, fd, &filesystem) == 0 && filesystem.f_type == ANON_INODE_FS_MAGIC;
}

static long map(void *addr, size_t bytes, int prot, int flags, int fd, long offset)
{
    bool managed = !thread_inside && vm_manages_heap();

    if (is_io_uring(flags, fd, offset))
        runtime_note_unseen_io("io_uring");
    return vm_map(addr, bytes, prot, flags, fd, offset, managed ? DEFAULT_DOMAIN : VM_UNMANAGED);
}

bool mmap_dispatch(long number, const long args[6], long *result)
{
    void *addr = (void *)args[0];
    size_t bytes = (size_t)args[1];

    switch (number) {
    case SYS_mmap:
        *result = map(addr, bytes, (int)args[2], (int)args[3], (int)args[4], args[5]);
        return true;
    case SYS_munmap:
        *result = vm_unmap(addr, bytes);
        return true;
    case SYS_mremap:
        *result = vm_remap(addr, bytes, (size_t)args[2], (int)args[3], (void *)args[4]);
        return true;
    case SYS_mprotect:
        *result = vm_protect(addr, bytes, (int)args[2], -1);
        return true;
    case SYS_pkey_mprotect:
        *result = vm_protect(addr, bytes, (int)args[2], (int)args[3]);
        return true;
    case SYS_madvise:
        *result = vm_advise(addr, bytes, (int)args[2]);
        return true;
    case SYS_mlock:
        *result = vm_lock(addr, bytes, 0);
        return true;
    case SYS_mlock2:
        *result = vm_lock(addr, bytes, (unsigned)args[2]);
        return true;
    case SYS_munlock:
        *result = vm_unlock(addr, bytes);
        return true;
    case SYS_mlockall:
        *result = vm_lock_all((int)args[0]);
        return true;
    case SYS_munlockall:
        *result = vm_unlock_all();
        return true;
    default:
        return false;
    }
}

static long call(long number, long a, long b, long c, long d, long e, long f)
{
    const long args[6] = {a, b, c, d, e, f};
    long result = -ENOSYS;

    mmap_dispatch(number, args, &result);
    return result;
}

static long with_errno(long result)
{
    if (!sys_failed(result))
        return result;
    errno = (int)-result;
    return -1;
}

#define CALL(...) call(SYS_ARGS(__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0))

EXPORT void *mmap64(void *addr, size_t len, int prot, int flags, int fd, off_t offset)
{
    return (void *)with_errno(CALL(SYS_mmap, addr, len, prot, flags, fd, offset));
}

EXPORT void *mmap(void *addr, size_t len, int prot, int flags, int fd, off_t offset)
{
    return (void *)with_errno(CALL(SYS_mmap, addr, len, prot, flags, fd, offset));
}

EXPORT int munmap(void *addr, size_t len)
{
    return (int)with_errno(CALL(SYS_munmap, addr, len));
}

EXPORT void *mremap(void *addr, size_t old_len, size_t new_len, int flags, ...)
{
    void *new_addr = NULL;
    va_list list;

    va_start(list, flags);
    if (flags & (MREMAP_FIXED | MREMAP_DONTUNMAP))
        new_addr = va_arg(list, void *);
    va_end(list);
    return (void *)with_errno(CALL(SYS_mremap, addr, old_len, new_len, flags, new_addr));
}

EXPORT int mprotect(void *addr, size_t len, int prot)
{
    return (int)with_errno(CALL(SYS_mprotect, addr, len, prot));
}

EXPORT int pkey_mprotect(void *addr, size_t len, int prot, int pkey)
{
    return (int)with_errno(
        CALL(pkey == -1 ? SYS_mprotect : SYS_pkey_mprotect, addr, len, prot, pkey));
}

EXPORT int madvise(void *addr, size_t len, int advice)
{
    return (int)with_errno(CALL(SYS_madvise, addr, len, advice));
}

/* POSIX's DONTNEED must keep the contents, and Linux's does not, so glibc ignores it. */
EXPORT int posix_madvise(void *addr, size_t len, int advice)
{
    return advice == POSIX_MADV_DONTNEED ? 0 : (int)-CALL(SYS_madvise, addr, len, advice);
}

EXPORT int mlock(const void *addr, size_t len)
{
    return (int)with_errno(CALL(SYS_mlock, addr, len));
}

EXPORT int mlock2(const void *addr, size_t length, unsigned flags)
{
    return (int)with_errno(CALL(flags ? SYS_mlock2 : SYS_mlock, addr, length, flags));
}

EXPORT int munlock(const void *addr, size_t len)
{
    return (int)with_errno(CALL(SYS_munlock, addr, len));
}

EXPORT int mlockall(int flags)
{
    return (int)with_errno(CALL(SYS_mlockall, flags));
}

EXPORT int munlockall(void)
{
    return (int)with_errno(CALL(SYS_munlockall));
}
