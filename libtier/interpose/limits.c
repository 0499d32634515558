#include "interpose/limits.h"

#include <linux/prctl.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <sys/resource.h>
#include <unistd.h>

#include "background/fitness.h"
#include "background/loop.h"
#include "engine/engine.h"
#include "interpose/calls.h"
#include "os/sandbox.h"
#include "os/tasks.h"
#include "runtime/switch.h"

/* The start of the kernel's struct sched_attr, which libc does not declare. */
struct schedule {
    uint32_t size, policy;
};

/* A vfork child shares its parent's memory, and its restrictions must not stop the parent. */
static bool is_the_program(void)
{
    return !thread_inside && !signals_in_vfork_child();
}

static bool is_own_thread(long id)
{
    return (int)id == 0 || sys_certain(SYS_tgkill, sys_certain(SYS_getpid), (int)id, 0) == 0;
}

static long copy_guarded(const struct call *call)
{
    return (long)sandbox_copy(call->input[0], (unsigned)call->bytes);
}

/* NULL if there is no filter to read, as when a library only asks what the kernel supports. */
static struct sandbox_filter *copy_filter(bool is_strict, const void *given)
{
    struct sock_fprog program = {0};
    struct call copy = {0};
    struct user user;
    long filter = 0;

    user_begin(&user);
    if (!is_strict && given && user_read(&program, given, sizeof(program)))
        copy = (struct call){.input = {program.filter}, .bytes = program.len};
    if (is_strict ||
        (program.len && program.filter &&
         user_open(&user, program.filter, program.len * sizeof(*program.filter), HOLD_READ))) {
        filter = guard_call(copy_guarded, copy);
        if (!filter)
            runtime_retire("out of memory for bookkeeping");
    }
    user_end(&user);
    return (struct sandbox_filter *)filter;
}

static long enter_sandbox(long number, bool is_strict, const long args[CALL_ARGS])
{
    struct sandbox_filter *filter = copy_filter(is_strict, (const void *)args[2]);
    long result;

    if (filter && sandbox_prevents_tiering(filter))
        runtime_retire("the program's seccomp filter denies system calls that libtier needs");
    if (filter)
        sandbox_add(filter);
    result = shape_syscall(calls_shape(number), number, args);
    if (filter && result < 0)
        sandbox_revoke(filter);
    return result;
}

static void note_policy(long id, long policy)
{
    if (tasks_policy_is_real_time((int)policy) && is_the_program() && is_own_thread(id))
        runtime_stop(UNFIT_REAL_TIME);
}

/* Before the call: once the limit is lower than the data, no page can be opened. */
static void note_limit(long id, long resource, long given)
{
    struct rlimit limit;

    if ((int)resource == RLIMIT_DATA && given && is_the_program() && engine_splits_vmas() &&
        background_is_started() && is_own_thread(id) &&
        user_read(&limit, (const void *)given, sizeof(limit)) && limit.rlim_cur != RLIM_INFINITY)
        runtime_stop(UNFIT_DATA_LIMIT);
}

bool limits_dispatch(long number, const long args[CALL_ARGS], long *result)
{
    const int request = (int)args[0];
    struct schedule schedule;

    if (!is_the_program())
        return false;
    /* The vDSO's clock reads the counter, and threads inherit the ban. */
    if (number == SYS_prctl && request == PR_SET_TSC && (int)args[1] == PR_TSC_SIGSEGV)
        sys_avoid_cycle_counter();
    if (number == SYS_sched_setscheduler)
        note_policy(args[0], args[1]);
    if (number == SYS_sched_setattr && args[1] &&
        user_read(&schedule, (const void *)args[1], sizeof(schedule)))
        note_policy(args[0], schedule.policy);
    if (number == SYS_setrlimit)
        note_limit(0, args[0], args[1]);
    if (number == SYS_prlimit64)
        note_limit(args[0], args[1], args[2]);
    if (number == SYS_prctl && request == PR_SET_SECCOMP)
        *result = enter_sandbox(number, args[1] == SECCOMP_MODE_STRICT, args);
    else if (number == SYS_seccomp && request == SECCOMP_SET_MODE_FILTER)
        *result = enter_sandbox(number, false, args);
    else if (number == SYS_seccomp && request == SECCOMP_SET_MODE_STRICT && !args[1] && !args[2])
        *result = enter_sandbox(number, true, args);
    else
        return false;
    return true;
}

/* For a function of libc that is nothing but that system call. */
#define WRAP_LIMIT(function, number)                                                               \
    WRAPPER(long, function, long a, long b, long c, long d, long e, long f)                        \
    {                                                                                              \
        static struct next next = {.name = #function};                                             \
        const long args[CALL_ARGS] = {a, b, c, d, e, f};                                           \
        long result;                                                                               \
                                                                                                   \
        if (limits_dispatch(number, args, &result))                                                \
            return result;                                                                         \
        return shape_call(calls_shape(number), next_address(&next), args);                         \
    }

WRAP_LIMIT(prctl, SYS_prctl)
WRAP_LIMIT(prlimit, SYS_prlimit64)
WRAP_LIMIT(prlimit64, SYS_prlimit64)
WRAP_LIMIT(sched_setattr, SYS_sched_setattr) /* in glibc since 2.41 */
WRAP_LIMIT(sched_setscheduler, SYS_sched_setscheduler)
WRAP_LIMIT(__sched_setscheduler, SYS_sched_setscheduler)
WRAP_LIMIT(setrlimit, SYS_setrlimit)
WRAP_LIMIT(setrlimit64, SYS_setrlimit)

WRAPPER(long, pthread_setschedparam, long thread, long policy, long parameters)
{
    static const struct shape shape = SHAPE(IN(2));

    note_policy(0, policy);
    return shape_call(&shape, NEXT(pthread_setschedparam),
                      (const long[CALL_ARGS]){thread, policy, parameters});
}

void limits_note_attributes(const pthread_attr_t *attributes)
{
    int inheritance = PTHREAD_INHERIT_SCHED, policy = SCHED_OTHER;

    pthread_attr_getinheritsched(attributes, &inheritance);
    pthread_attr_getschedpolicy(attributes, &policy);
    if (inheritance == PTHREAD_EXPLICIT_SCHED)
        note_policy(0, policy);
}

bool limits_yield_tasks(void)
{
    return is_the_program() && thread_own_count() &&
           runtime_retire("the program needs the tasks or the address space of libtier's threads");
}
