#include "os/credentials.h"

#include <limits.h>
#include <linux/capability.h>
#include <linux/securebits.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>

#include "os/lock.h"
#include "os/sys.h"
#include "os/thread.h"

struct credentials {
    uid_t users[3]; /* real, effective and saved */
    gid_t groups[3];
    struct __user_cap_data_struct capabilities[_LINUX_CAPABILITY_U32S_3];
    int secure_bits;
};

static struct lock changing ZEROED_IN_CHILD;

static struct credentials wanted;
static gid_t wanted_groups[NGROUPS_MAX];
static long wanted_group_count; /* negative to leave the supplementary groups alone */

static long exchange_capabilities(long call, struct credentials *credentials)
{
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};

    return sys(call, &header, credentials->capabilities);
}

static bool read_own(struct credentials *own)
{
    *own = (struct credentials){.secure_bits = (int)sys(SYS_prctl, PR_GET_SECUREBITS)};
    return own->secure_bits >= 0 && exchange_capabilities(SYS_capget, own) == 0 &&
           sys(SYS_getresuid, &own->users[0], &own->users[1], &own->users[2]) == 0 &&
           sys(SYS_getresgid, &own->groups[0], &own->groups[1], &own->groups[2]) == 0;
}

/* Puts every permitted capability into effect, or else just those that are wanted. */
static void set_capabilities(bool all_permitted)
{
    struct credentials own;

    if (!read_own(&own))
        return;
    for (size_t word = 0; word < ARRAY_SIZE(own.capabilities); word++) {
        struct __user_cap_data_struct *set = &own.capabilities[word];

        set->effective = set->permitted;
        if (all_permitted)
            continue;
        set->effective &= wanted.capabilities[word].effective;
        set->permitted &= wanted.capabilities[word].permitted;
        set->inheritable &= wanted.capabilities[word].inheritable;
    }
    exchange_capabilities(SYS_capset, &own);
}

/* A step that is refused is one that this thread has too little privilege to need. */
static void adopt(void)
{
    struct credentials own;

    if (!read_own(&own) || (wanted_group_count < 0 && memcmp(&own, &wanted, sizeof(own)) == 0))
        return;
    set_capabilities(true);
    if (wanted_group_count >= 0)
        sys(SYS_setgroups, wanted_group_count, wanted_groups);
    sys(SYS_setresgid, wanted.groups[0], wanted.groups[1], wanted.groups[2]);
    sys(SYS_prctl, PR_SET_KEEPCAPS, 1);
    sys(SYS_setresuid, wanted.users[0], wanted.users[1], wanted.users[2]);
    set_capabilities(true);
    sys(SYS_prctl, PR_SET_KEEPCAPS, (wanted.secure_bits & SECBIT_KEEP_CAPS) != 0);
    sys(SYS_prctl, PR_SET_SECUREBITS, wanted.secure_bits);
    set_capabilities(false);
}

void credentials_share(bool with_groups)
{
    if (!thread_own_count() || !read_own(&wanted))
        return;
    wanted_group_count = with_groups ? sys(SYS_getgroups, NGROUPS_MAX, wanted_groups) : -1;
    threads_run_errand(adopt);
}

uint64_t credentials_begin_change(void)
{
    uint64_t saved_mask = thread_block_all_but_setxid();

    lock_acquire(&changing);
    thread_pause_starts();
    return saved_mask;
}

void credentials_end_change(uint64_t saved_mask)
{
    thread_allow_starts(false);
    lock_release(&changing);
    thread_restore_signals(saved_mask);
}
