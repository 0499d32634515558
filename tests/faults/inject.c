/*
 * Linked into a copy of libtier.so, where it sees each system call, each allocation and each start
 * of a thread, and makes one of them fail.
 *
 * A site is a call together with the innermost functions that led to it. Its name is
 * CALL:REQUEST:HASH, which is the same in each run of one build. The environment says what to do:
 *
 *   FAULT_LOG    a file that gets a line for each new site: its name, and its return addresses
 *   FAULT_SITE   the site that fails when it is first reached. Only that site is then logged.
 *   FAULT_MODE   once: no other call fails
 *                site: that site fails from there on
 *                call: every call of that kind fails from there on, as under a limit or a filter
 *   FAULT_DEPTH  how many return addresses tell sites apart
 */
#include "inject.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>
#include <unwind.h>

#include "arch/cpu.h"
#include "os/sys.h"
#include "runtime/switch.h"

#define MAX_DEPTH 24
#define MAX_SITES 16384

/* Bypasses the injection. */
#define kernel(...) kernel_call(SYS_ARGS(__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0))

/* What can fail besides system calls. run.py has their names. */
enum {
    CALL_MEM_ALLOC = -1,
    CALL_MEM_MAP = -2,
    CALL_NEW_THREAD = -3
};

struct site {
    long call;
    unsigned long request; /* which ioctl, advice or command */
    uint64_t hash;
    uintptr_t caller; /* the innermost return address */
    unsigned depth;
    uintptr_t offsets[MAX_DEPTH];
};

static struct plan {
    const char *log_path;
    unsigned depth;
    long first_pid;
    bool has_target, site_keeps_failing, call_keeps_failing;
    struct site target;
} plan;

/* Shared with forked children. */
static struct progress {
    atomic_bool has_failed;
    _Atomic uint64_t seen[MAX_SITES];
} * progress;

static __thread bool last_call_failed;

/* The linker's names for the start of this library, and a place beyond its code. */
extern const char library_start[] __asm__("__ehdr_start") __attribute__((visibility("hidden")));
extern const char library_end[] __asm__("_DYNAMIC") __attribute__((visibility("hidden")));

static long kernel_call(long number, long a, long b, long c, long d, long e, long f)
{
    return cpu_system_call(number, a, b, c, d, e, f);
}

static const char *variable(const char *name, const char *otherwise)
{
    const char *value = getenv(name);

    return value ? value : otherwise;
}

/* The first call comes before the library has a thread. */
static void read_plan(void)
{
    const char *site = getenv("FAULT_SITE"), *mode = variable("FAULT_MODE", "once");
    char *rest;

    progress = (void *)kernel(SYS_mmap, NULL, sizeof(*progress), PROT_READ | PROT_WRITE,
                              MAP_SHARED | MAP_ANONYMOUS, -1);
    plan.log_path = variable("FAULT_LOG", "/dev/null");
    plan.depth = (unsigned)min_u64(strtoul(variable("FAULT_DEPTH", "1"), NULL, 10), MAX_DEPTH);
    plan.first_pid = kernel(SYS_getpid);
    if (!site)
        return;
    plan.has_target = true;
    plan.call_keeps_failing = strcmp(mode, "call") == 0;
    plan.site_keeps_failing = strcmp(mode, "site") == 0;
    plan.target.call = strtol(site, &rest, 10);
    plan.target.request = strtoul(rest + 1, &rest, 16);
    plan.target.hash = strtoull(rest + 1, NULL, 16);
}

static uint64_t mix(uint64_t hash, uint64_t value)
{
    hash = (hash ^ value) * UINT64_C(0x9e3779b97f4a7c15);
    return hash ^ hash >> 32;
}

static _Unwind_Reason_Code add_frame(struct _Unwind_Context *context, void *argument)
{
    struct site *site = argument;
    uintptr_t address = _Unwind_GetIP(context);

    if (!site->depth && address != site->caller)
        return _URC_NO_REASON;
    if (address < (uintptr_t)library_start || address >= (uintptr_t)library_end)
        return _URC_END_OF_STACK;
    site->offsets[site->depth++] = address - (uintptr_t)library_start;
    return site->depth < plan.depth ? _URC_NO_REASON : _URC_END_OF_STACK;
}

/* A site in a forked child counts apart from the same in its parent. */
static void identify(struct site *site)
{
    _Unwind_Backtrace(add_frame, site);
    site->hash = mix(mix(kernel(SYS_getpid) != plan.first_pid, site->request), site->call);
    for (unsigned frame = 0; frame < site->depth; frame++)
        site->hash = mix(site->hash, site->offsets[frame]);
    site->hash |= 1;
}

static bool is_new(const struct site *site)
{
    for (uint64_t slot = site->hash / 2, end = slot + MAX_SITES; slot != end; slot++) {
        uint64_t found = 0;

        if (atomic_compare_exchange_strong(&progress->seen[slot % MAX_SITES], &found, site->hash))
            return true;
        if (found == site->hash)
            return false;
    }
    abort();
}

/* Opens the log each time, since libtier's threads do not share the program's descriptors. */
static void log_site(const struct site *site)
{
    long fd = kernel(SYS_openat, AT_FDCWD, plan.log_path, O_WRONLY | O_APPEND | O_CLOEXEC);
    char line[512];
    int length = snprintf(line, sizeof(line), "%ld:%lx:%lx", site->call, site->request, site->hash);

    for (unsigned frame = 0; frame < site->depth; frame++)
        length += snprintf(line + length, sizeof(line) - length, " %lx", site->offsets[frame]);
    line[length++] = '\n';
    kernel(SYS_write, fd, line, length);
    kernel(SYS_close, fd);
}

/* A place for a debugger's breakpoint. */
__attribute__((noinline)) static void first_failure(const struct site *site)
{
    log_site(site);
}

static bool decide(struct site *site)
{
    if (!progress)
        read_plan();
    if (!plan.has_target) {
        identify(site);
        if (is_new(site))
            log_site(site);
        return false;
    }
    if (site->call != plan.target.call || site->request != plan.target.request)
        return false;
    if (progress->has_failed && !plan.site_keeps_failing)
        return plan.call_keeps_failing;
    identify(site);
    if (site->hash != plan.target.hash)
        return false;
    if (atomic_exchange(&progress->has_failed, true))
        return plan.site_keeps_failing || plan.call_keeps_failing;
    first_failure(site);
    return true;
}

static bool fails(long call, unsigned long request, const void *caller)
{
    struct site site = {.call = call, .request = request, .caller = (uintptr_t)caller};
    bool failing = decide(&site);

    last_call_failed |= failing;
    return failing;
}

/* These need no resource, and libc itself cannot work where they are denied. */
static bool is_exempt(long number, long first_argument)
{
    switch (number) {
    case SYS_exit:
    case SYS_exit_group:
    case SYS_futex:
    case SYS_getpid:
    case SYS_getppid:
    case SYS_gettid:
    case SYS_nanosleep:
    case SYS_rt_sigprocmask:
    case SYS_sched_yield:
    case SYS_tgkill:
        return true;
    case SYS_write: /* a death is judged by its message */
        return first_argument == STDERR_FILENO;
    default:
        return false;
    }
}

static unsigned long request_of(long number, long a, long b, long c)
{
    switch (number) {
    case SYS_prctl:
        return (unsigned)a;
    case SYS_fcntl:
    case SYS_ioctl:
    case SYS_shmctl:
        return (unsigned)b;
    case SYS_madvise:
        return (unsigned)c;
    default:
        return 0;
    }
}

/* A lasting failure is a limit if the call takes address space, and otherwise a denial. */
static long error_of(long number)
{
    bool takes_space =
        number == SYS_mmap || number == SYS_mremap || number == SYS_mprotect || number == SYS_brk;

    return plan.call_keeps_failing && !takes_space ? -EPERM : -ENOMEM;
}

long sys_call_certain(long number, long a, long b, long c, long d, long e, long f)
{
    /* libtier waits for seconds before it gives up on a call. The test skips those pauses. */
    if (number == SYS_nanosleep && last_call_failed) {
        last_call_failed = false;
        return 0;
    }
    if (!is_exempt(number, a) &&
        fails(number, request_of(number, a, b, c), __builtin_return_address(0)))
        return error_of(number);
    return kernel(number, a, b, c, d, e, f);
}

/* Declares real_NAME, and starts the definition of what the linker calls in place of NAME. */
#define INTERCEPT(type, name, ...)                                                                 \
    type real_##name(__VA_ARGS__) __asm__("__real_" #name);                                        \
    type failing_##name(__VA_ARGS__) __asm__("__wrap_" #name);                                     \
    type failing_##name(__VA_ARGS__)

#define FAILS(call) fails(call, 0, __builtin_return_address(0))

INTERCEPT(void *, mem_alloc, size_t bytes)
{
    return FAILS(CALL_MEM_ALLOC) ? NULL : real_mem_alloc(bytes);
}

INTERCEPT(void *, mem_grow, void *block, size_t old_bytes, size_t new_bytes)
{
    return FAILS(CALL_MEM_ALLOC) ? NULL : real_mem_grow(block, old_bytes, new_bytes);
}

INTERCEPT(void *, mem_map, size_t bytes)
{
    return FAILS(CALL_MEM_MAP) ? NULL : real_mem_map(bytes);
}

INTERCEPT(void *, mem_map_aligned, size_t bytes, size_t alignment)
{
    return FAILS(CALL_MEM_MAP) ? NULL : real_mem_map_aligned(bytes, alignment);
}

INTERCEPT(int, pthread_create, pthread_t *thread, const pthread_attr_t *attributes,
          void *(*function)(void *), void *argument)
{
    return FAILS(CALL_NEW_THREAD) ? EAGAIN
                                  : real_pthread_create(thread, attributes, function, argument);
}

INTERCEPT(int, __clone, int (*function)(void *), void *stack, int flags, void *argument,
          pid_t *parent_tid, void *tls, pid_t *child_tid)
{
    if (!FAILS(CALL_NEW_THREAD))
        return real___clone(function, stack, flags, argument, parent_tid, tls, child_tid);
    errno = EAGAIN;
    return -1;
}

EXPORT int inject_turn_off(void)
{
    char error[SETTINGS_ERROR_BYTES];

    return runtime_off(error);
}
