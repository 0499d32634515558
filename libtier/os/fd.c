#include "os/fd.h"

#include <fcntl.h>
#include <linux/close_range.h>
#include <sched.h>
#include <stdatomic.h>
#include <sys/resource.h>

#include "os/sys.h"

/* Just under the usual limit: a higher number would grow the table that every fork copies. */
#define HIGH_FD 1000

/* Each holds the number plus one, so that zero is "none". */
static atomic_int in_program_table[FD_SLOTS];
static atomic_int in_private_table[FD_SLOTS];
static __thread bool private_table;

static long duplicate_high(long fd)
{
    struct rlimit limit = {HIGH_FD, HIGH_FD};
    long copy;

    sys(SYS_prlimit64, 0, RLIMIT_NOFILE, NULL, &limit);
    copy = sys(SYS_fcntl, fd, F_DUPFD_CLOEXEC,
               min_u64(HIGH_FD, max_u64(excess_u64(limit.rlim_cur, 2UL * FD_SLOTS), 3)));
    return copy < 0 ? sys(SYS_fcntl, fd, F_DUPFD_CLOEXEC, 3) : copy;
}

static bool move_high(enum fd_slot slot, long fd)
{
    long high = duplicate_high(fd);

    in_program_table[slot] = (int)(high < 0 ? fd : high) + 1;
    if (high >= 0)
        sys_certain(SYS_close, fd);
    return high >= 0;
}

int fd_keep(enum fd_slot slot, long fd)
{
    /* In a full table it stays where it is. */
    if (fd >= 0)
        move_high(slot, fd);
    return fd < 0 ? (int)fd : 0;
}

void fd_close(enum fd_slot slot)
{
    int fd = atomic_exchange(&in_program_table[slot], 0) - 1;

    if (fd >= 0)
        sys_certain(SYS_close, fd);
}

int fd_get(enum fd_slot slot)
{
    return (private_table ? in_private_table : in_program_table)[slot] - 1;
}

static int next_in(const atomic_int *table, unsigned from)
{
    int lowest = -1;

    for (int slot = 0; slot < FD_SLOTS; slot++) {
        int fd = table[slot] - 1;

        if (fd >= 0 && (unsigned)fd >= from && (lowest < 0 || fd < lowest))
            lowest = fd;
    }
    return lowest;
}

int fd_next_ours(unsigned from)
{
    return next_in(in_program_table, from);
}

bool fd_relocate(int fd)
{
    for (int slot = 0; slot < FD_SLOTS; slot++)
        if (fd >= 0 && in_program_table[slot] == fd + 1)
            return move_high(slot, fd);
    return true;
}

static void close_between(unsigned first, unsigned last)
{
    struct rlimit limit = {0, 0};

    if (sys(SYS_close_range, first, last, 0) == 0)
        return;
    sys_certain(SYS_prlimit64, 0, RLIMIT_NOFILE, NULL, &limit);
    for (uint64_t fd = first; fd <= last && fd < limit.rlim_cur; fd++)
        sys_certain(SYS_close, fd);
}

void fd_table_make_private(void)
{
    unsigned from = 0;

    /* Container profiles deny unshare, and allow close_range. Old kernels have only the former. */
    if (sys(SYS_close_range, ~0U, ~0U, CLOSE_RANGE_UNSHARE) < 0 &&
        sys(SYS_unshare, CLONE_FILES) < 0)
        return;
    for (int slot = 0; slot < FD_SLOTS; slot++)
        in_private_table[slot] = in_program_table[slot];
    private_table = true;
    for (int ours; (ours = next_in(in_private_table, from)) >= 0; from = (unsigned)ours + 1)
        if ((unsigned)ours > from)
            close_between(from, (unsigned)ours - 1);
    close_between(from, ~0U);
}

bool fd_table_is_private(void)
{
    return private_table;
}

void fd_table_inherit(bool is_private)
{
    private_table = is_private;
}
