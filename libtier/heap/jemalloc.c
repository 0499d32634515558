/* What the private jemalloc gets in place of libc: see the imports in meson.build. */
#include "heap/jemalloc.h"

#include <errno.h>
#include <stdarg.h>
#include <sys/mman.h>
#include <sys/types.h>

#include "heap/owner.h"
#include "os/lock.h"
#include "os/mem.h"
#include "os/sys.h"
#include "runtime/fork.h"

/* More address space than jemalloc takes to start itself, an arena and a thread. */
#define RESERVE_BYTES (16 * MIB)

void *jemalloc_mmap(void *addr, size_t bytes, int prot, int flags, int fd, off_t offset);
int jemalloc_munmap(void *addr, size_t bytes);
int jemalloc_madvise(void *addr, size_t bytes, int advice);
long jemalloc_syscall(long number, ...);
int jemalloc_pthread_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void));
ssize_t jemalloc_readlink(const char *path, const char *target, size_t capacity);
char *jemalloc_secure_getenv(const char *name);
int jemalloc_unwind_backtrace(void *callback, void *argument);
uintptr_t jemalloc_unwind_getip(void *context);

/*
 * We make every arena but the first ourselves. Lazily freed pages would keep their stored copies.
 * Trimming the thread caches less often pays for the tests that our malloc and free add.
 */
const char *jemalloc_own_malloc_conf = "narenas:1,oversize_threshold:0,background_thread:false,"
                                       "muzzy_decay_ms:0,dss:disabled,tcache_gc_incr_bytes:262144";

/* The option "cache_oblivious", which jemalloc 5.3.0 does not accept in the string. */
extern bool jemalloc_own_je_opt_cache_oblivious;

static struct lock lock;
static int saved_errno;

static __thread struct {
    char *start;
    size_t bytes;
} reserve;

static struct {
    void (*prepare)(void);
    void (*parent)(void);
    void (*child)(void);
} handlers;

void jemalloc_enter(void)
{
    lock_acquire(&lock);
    saved_errno = errno;
}

void jemalloc_leave(void)
{
    jemalloc_munmap(reserve.start, reserve.bytes);
    reserve.bytes = 0;
    errno = saved_errno;
    lock_release(&lock);
}

static void before_fork(void)
{
    lock_acquire(&lock);
    if (handlers.prepare)
        handlers.prepare();
}

static void after_fork_parent(void)
{
    if (handlers.parent)
        handlers.parent();
    lock_release(&lock);
}

static void after_fork_child(void)
{
    if (handlers.child)
        handlers.child();
    lock_release(&lock);
}

void jemalloc_watch_forks(void)
{
    fork_set_allocator(before_fork, after_fork_parent, after_fork_child);
}

static void *map_claimed(size_t bytes)
{
    void *start = mem_map_aligned(bytes, OWNER_GRANULE_BYTES);

    if (!start || owner_claim(start, bytes, OWNER_UNMANAGED))
        return start;
    mem_unmap(start, bytes);
    return NULL;
}

bool jemalloc_prepare(void)
{
    /* jemalloc does not survive a mapping that fails while it starts itself or a thread. */
    reserve.start = map_claimed(RESERVE_BYTES);
    reserve.bytes = reserve.start ? RESERVE_BYTES : 0;
    if (!reserve.start || handlers.prepare)
        return reserve.start;

    /* A large block then starts on a page, and takes no page more than it needs. */
    jemalloc_own_je_opt_cache_oblivious = false;
    jemalloc_watch_forks();
    return true;
}

int jemalloc_pthread_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void))
{
    handlers.prepare = prepare;
    handlers.parent = parent;
    handlers.child = child;
    return 0;
}

static long with_errno(long result)
{
    if (!sys_failed(result))
        return result;
    errno = (int)-result;
    return -1;
}

/* For metadata, thread caches and arena 0. A fixed mapping commits a part of an earlier one. */
void *jemalloc_mmap(void *addr, size_t bytes, int prot, int flags, int fd, off_t offset)
{
    size_t whole_bytes = align_up(bytes, OWNER_GRANULE_BYTES);
    void *start;

    if (flags & MAP_FIXED)
        return (void *)with_errno(sys(SYS_mmap, addr, bytes, prot, flags, fd, offset));
    if (whole_bytes <= reserve.bytes) {
        reserve.bytes -= whole_bytes;
        return reserve.start + reserve.bytes;
    }
    start = map_claimed(whole_bytes);
    return start ? start : (void *)with_errno(-ENOMEM);
}

/* jemalloc unmaps a whole mapping or trims its ends. A granule goes when its first byte does. */
int jemalloc_munmap(void *addr, size_t bytes)
{
    uintptr_t start = align_up((uintptr_t)addr, OWNER_GRANULE_BYTES);
    uintptr_t end = align_up((uintptr_t)addr + bytes, OWNER_GRANULE_BYTES);

    if (start < end) {
        owner_release((void *)start, end - start);
        mem_unmap((void *)start, end - start);
    }
    return 0;
}

int jemalloc_madvise(void *addr, size_t bytes, int advice)
{
    return sys(SYS_madvise, addr, bytes, advice) < 0 ? -1 : 0;
}

/* Opens, reads, writes and closes: three arguments at most. */
long jemalloc_syscall(long number, ...)
{
    long args[3];
    va_list list;

    va_start(list, number);
    for (size_t index = 0; index < ARRAY_SIZE(args); index++)
        args[index] = va_arg(list, long);
    va_end(list);
    return with_errno(sys(number, args[0], args[1], args[2]));
}

/* /etc/malloc.conf and MALLOC_CONF are meant for the program's own jemalloc. */
ssize_t jemalloc_readlink(const char *path, const char *target, size_t capacity)
{
    (void)path, (void)target, (void)capacity;
    return with_errno(-ENOENT);
}

char *jemalloc_secure_getenv(const char *name)
{
    (void)name;
    return NULL;
}

/* Only the heap profiler, which stays off, unwinds. These spare every program libgcc_s. */
int jemalloc_unwind_backtrace(void *callback, void *argument)
{
    (void)callback, (void)argument;
    return 0;
}

uintptr_t jemalloc_unwind_getip(void *context)
{
    (void)context;
    return 0;
}
