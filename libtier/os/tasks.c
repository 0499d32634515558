#include "os/tasks.h"

#include <dirent.h>
#include <fcntl.h>
#include <math.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "os/headroom.h"
#include "os/sys.h"

/* Below this share of a limit, a rough count of the tasks is good enough. */
#define NEGLIGIBLE_SHARE 0.05

/* Adds up `value` over the numbered entries of a directory in /proc. */
static uint64_t sum_over(const char *path, uint64_t (*value)(long directory, long id))
{
    long directory = sys(SYS_openat, AT_FDCWD, path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    _Alignas(struct dirent64) char entries[4 * KIB];
    uint64_t sum = 0;
    long bytes;

    if (directory < 0)
        return 0;
    while ((bytes = sys(SYS_getdents64, directory, entries, sizeof(entries))) > 0) {
        for (const char *at = entries; at < entries + bytes;) {
            const struct dirent64 *entry = (const struct dirent64 *)at;
            long id = strtol(entry->d_name, NULL, 10);

            sum += id > 0 ? value(directory, id) : 0;
            at += entry->d_reclen;
        }
    }
    sys_certain(SYS_close, directory);
    return sum;
}

/* A process's task directory has two links, and one more for each thread. */
static uint64_t threads_if_own_user(long directory, long pid)
{
    struct stat status;
    char name[32];

    snprintf(name, sizeof(name), "%ld/task", pid);
    if (sys(SYS_newfstatat, directory, name, &status, 0) < 0 || status.st_uid != sys(SYS_getuid))
        return 0;
    return excess_u64(status.st_nlink, 2);
}

static double share_of_users_limit(unsigned more)
{
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
    char text[128];
    double share;

    sys(SYS_prlimit64, 0, RLIMIT_NPROC, NULL, &limit);
    if (limit.rlim_cur == RLIM_INFINITY || sys(SYS_getuid) == 0)
        return 0;
    /* The machine's count of tasks follows the slash. */
    sys_read_file("/proc/loadavg", text, sizeof(text));
    share = (double)(sys_field(text, "/") + more) / (double)max_u64(limit.rlim_cur, 1);
    if (share < NEGLIGIBLE_SHARE)
        return share;
    return (double)(sum_over("/proc", threads_if_own_user) + more) /
           (double)max_u64(limit.rlim_cur, 1);
}

double tasks_share_of_limit(unsigned more)
{
    return fmax(share_of_users_limit(more), headroom_task_share_under("", more));
}

bool tasks_policy_is_real_time(long policy)
{
    policy &= ~SCHED_RESET_ON_FORK;
    return policy == SCHED_FIFO || policy == SCHED_RR || policy == SCHED_DEADLINE;
}

static uint64_t count_if_real_time(long directory, long tid)
{
    (void)directory;
    return tasks_policy_is_real_time(sys(SYS_sched_getscheduler, tid));
}

bool tasks_any_is_real_time(void)
{
    return sum_over("/proc/self/task", count_if_real_time);
}
