/* The wrappers of the calls that map, protect, lock and advise on memory. */
#undef _FILE_OFFSET_BITS /* it would rename mmap to mmap64 */

#include "interpose/mmap.h"

#include <errno.h>
#include <limits.h>
#include <linux/io_uring.h>
#include <linux/magic.h>
#include <stdarg.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "interpose/calls.h"
#include "interpose/user.h"
#include "interpose/wrap.h"
#include "os/sys.h"
#include "os/thread.h"
#include "runtime/switch.h"
#include "vm/advise.h"
#include "vm/break.h"
#include "vm/init.h"
#include "vm/mlock.h"
#include "vm/remap.h"
#include "vm/vm.h"

/*
 * Every user of a ring maps its submission entries, and no other anonymous inode has that offset.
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

/* Advice that keeps the contents and changes no mapping, and so is allowed on another process. */
static bool is_remote_advice(int advice)
{
    return advice == MADV_COLD || advice == MADV_PAGEOUT || advice == MADV_WILLNEED ||
           advice == ADVICE_COLLAPSE;
}

/*
 * Since Linux 6.13 a process may give itself any advice through process_madvise. The kernel takes
 * such advice from nobody else, so a call without ranges tells us whose the pidfd is.
 */
static long advise_process(const long args[6])
{
    const struct iovec *ranges = (const struct iovec *)args[1];
    size_t count = (size_t)args[2];
    int advice = (int)args[3];
    struct iovec range;
    long done_bytes = 0;
    long result;

    if (is_remote_advice(advice) || count > IOV_MAX) {
        int saved_errno = errno;

        result = shape_syscall(calls_shape(SYS_process_madvise), SYS_process_madvise, args);
        result = result < 0 ? -errno : result;
        errno = saved_errno;
        return result;
    }
    result = sys(SYS_process_madvise, args[0], NULL, 0, advice, args[4]);
    /* The kernel reads all ranges before it acts on any. */
    for (size_t at = 0; at < count && result == 0; at++)
        result = !user_read(&range, ranges + at, sizeof(range)) ? -EFAULT
                 : (ssize_t)range.iov_len < 0                   ? -EINVAL
                                                                : 0;
    for (size_t at = 0; at < count && result == 0; at++) {
        result = user_read(&range, ranges + at, sizeof(range))
                     ? vm_advise(range.iov_base, range.iov_len, advice)
                     : -EFAULT;
        done_bytes += result == 0 ? (long)range.iov_len : 0;
    }
    return done_bytes ? done_bytes : result;
}

bool mmap_dispatch(long number, const long args[6], long *result)
{
    /* The kernel ignores a tag in the address of memory that exists already. */
    void *addr = (void *)(number == SYS_mmap ? (uintptr_t)args[0] : cpu_untag((void *)args[0]));
    size_t bytes = (size_t)args[1];

    switch (number) {
    case SYS_mmap:
        *result = map(addr, bytes, (int)args[2], (int)args[3], (int)args[4], args[5]);
        return true;
    case SYS_shmat:
        *result = vm_attach((int)args[0], (void *)args[1], (int)args[2]);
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
    case SYS_process_madvise:
        *result = advise_process(args);
        return true;
    case SYS_mseal:
        *result = vm_seal(addr, bytes, args[2]);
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

#define CALL(...) call(SYS_ARGS(__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0))

EXPORT void *mmap64(void *addr, size_t len, int prot, int flags, int fd, off_t offset)
{
    return (void *)libc_result(CALL(SYS_mmap, addr, len, prot, flags, fd, offset));
}

EXPORT void *mmap(void *addr, size_t len, int prot, int flags, int fd, off_t offset)
{
    return (void *)libc_result(CALL(SYS_mmap, addr, len, prot, flags, fd, offset));
}

WRAPPER(void *, shmat, int id, const void *addr, int flags)
{
    return (void *)libc_result(CALL(SYS_shmat, id, addr, flags));
}

EXPORT int munmap(void *addr, size_t len)
{
    return (int)libc_result(CALL(SYS_munmap, addr, len));
}

EXPORT void *mremap(void *addr, size_t old_len, size_t new_len, int flags, ...)
{
    void *new_addr = NULL;
    va_list list;

    va_start(list, flags);
    if (flags & (MREMAP_FIXED | MREMAP_DONTUNMAP))
        new_addr = va_arg(list, void *);
    va_end(list);
    return (void *)libc_result(CALL(SYS_mremap, addr, old_len, new_len, flags, new_addr));
}

EXPORT int mprotect(void *addr, size_t len, int prot)
{
    return (int)libc_result(CALL(SYS_mprotect, addr, len, prot));
}

EXPORT int pkey_mprotect(void *addr, size_t len, int prot, int pkey)
{
    return (int)libc_result(
        CALL(pkey == -1 ? SYS_mprotect : SYS_pkey_mprotect, addr, len, prot, pkey));
}

EXPORT int madvise(void *addr, size_t len, int advice)
{
    return (int)libc_result(CALL(SYS_madvise, addr, len, advice));
}

/* POSIX's DONTNEED must keep the contents, and Linux's does not, so glibc ignores it. */
EXPORT int posix_madvise(void *addr, size_t len, int advice)
{
    return advice == POSIX_MADV_DONTNEED ? 0 : (int)-CALL(SYS_madvise, addr, len, advice);
}

WRAPPER(ssize_t, process_madvise, int pidfd, const struct iovec *ranges, size_t count, int advice,
        unsigned flags)
{
    return libc_result(CALL(SYS_process_madvise, pidfd, ranges, count, advice, flags));
}

/* In glibc since 2.43. */
WRAPPER(int, mseal, void *addr, size_t len, unsigned long flags)
{
    return (int)libc_result(CALL(SYS_mseal, addr, len, flags));
}

WRAPPER(int, brk, void *end)
{
    return (int)libc_result(vm_break(NEXT(brk), (uintptr_t)end, false));
}

/* tcmalloc defines sbrk for itself, and reaches libc's by this name. */
WRAPPER(void *, __sbrk, intptr_t delta)
{
    static struct next next = {.name = "__sbrk"};
    char *old_end = ((void *(*)(intptr_t))next_address(&next))(0);
    uintptr_t end = (uintptr_t)old_end + (uintptr_t)delta;
    long result = -ENOMEM;

    if (!delta || old_end == (void *)-1)
        return old_end;
    if ((delta > 0) == (end > (uintptr_t)old_end))
        result = vm_break(NEXT(brk), end, !thread_inside && vm_manages_heap());
    return result < 0 ? (void *)libc_result(result) : old_end;
}

EXPORT int mlock(const void *addr, size_t len)
{
    return (int)libc_result(CALL(SYS_mlock, addr, len));
}

EXPORT int mlock2(const void *addr, size_t length, unsigned flags)
{
    return (int)libc_result(CALL(flags ? SYS_mlock2 : SYS_mlock, addr, length, flags));
}

EXPORT int munlock(const void *addr, size_t len)
{
    return (int)libc_result(CALL(SYS_munlock, addr, len));
}

EXPORT int mlockall(int flags)
{
    return (int)libc_result(CALL(SYS_mlockall, flags));
}

EXPORT int munlockall(void)
{
    return (int)libc_result(CALL(SYS_munlockall));
}
