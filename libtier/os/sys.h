/*
 * System calls that bypass libc, and so our own wrappers. They leave errno alone, are no
 * cancellation points, and return a negative errno on failure.
 */
#pragma once

#include <poll.h>
#include <sys/syscall.h>
#include <sys/types.h>

#include "os/base.h"

/*
 * Newer CPUs have only the newer form of these calls. The older one is used where it exists, since
 * that is the one which users' seccomp profiles allow.
 */
#ifdef SYS_poll
#define SYS_POLL SYS_poll
#define SYS_EPOLL_WAIT SYS_epoll_wait
#else
#define SYS_POLL SYS_ppoll
#define SYS_EPOLL_WAIT SYS_epoll_pwait
#endif

/* Every call that may fail goes through this one function, where tests inject failures. */
long sys_call(long number, long a, long b, long c, long d, long e, long f);

/* For calls whose failure would mean a broken kernel: futex, signal masks, ids. */
long sys_call_certain(long number, long a, long b, long c, long d, long e, long f);

#define SYS_ARGS(n, a, b, c, d, e, f, ...)                                                         \
    (n), (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f)

/* sys(SYS_madvise, addr, bytes, advice) */
#define sys(...) sys_call(SYS_ARGS(__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0))
#define sys_certain(...) sys_call_certain(SYS_ARGS(__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0))

/* Tells an errno from an address. */
static inline bool sys_failed(long result)
{
    return result < 0 && result > -4096;
}

/* A negative timeout sets no limit. */
long sys_poll(struct pollfd *files, size_t count, long timeout_ms);

size_t sys_page_bytes(void);

/* The kernel's monotonic clock, whatever stands in for libc's. */
uint64_t sys_now_ns(void);

/* The time since 1970 in UTC. It can jump, so it is only for messages. */
uint64_t sys_wall_clock_ns(void);

/*
 * Reads the clocks by system call from now on. The vDSO uses the CPU's cycle counter, and would
 * crash in a thread that has turned that off with PR_SET_TSC.
 */
void sys_avoid_cycle_counter(void);

/* Reads a small file into `text` and ends it with a NUL. Returns the length. */
long sys_read_file(const char *path, char *text, size_t capacity);

/* The number that follows `key` in `text`, or 0. */
uint64_t sys_field(const char *text, const char *key);

/* A field of /proc/PID/stat and what follows it, counted from the end of the name. NULL if none. */
const char *sys_stat_field(const char *text, unsigned number);

/* CPU time: by any such clock, of the calling thread, and of the whole process. */
uint64_t sys_cpu_ns(clockid_t clock);
uint64_t sys_thread_cpu_ns(void);
uint64_t sys_process_cpu_ns(void);

/* The error's description, in English and without allocating. `error` may have either sign. */
const char *sys_error_text(long error);
