#include "store/leases.h"

#include <sys/mman.h>
#include <sys/shm.h>

#include "os/sys.h"

/* An odd size, which helps to tell a lease from another segment with the same id. */
#define LEASE_BYTES 1021

static void *attach_new(int *id)
{
    long address;

    *id = (int)sys(SYS_shmget, IPC_PRIVATE, LEASE_BYTES, IPC_CREAT | 0600);
    if (*id < 0)
        return NULL;
    address = sys(SYS_shmat, *id, NULL, SHM_RDONLY);
    /* From here on it goes with the last process that has it attached. */
    sys_certain(SYS_shmctl, *id, IPC_RMID, NULL);
    return sys_failed(address) ? NULL : (void *)address;
}

/*
 * We stay attached ourselves, so that the end shows as a count of one. A segment that cannot be
 * found proves nothing: this thread may be in another IPC namespace.
 *
 * IPC_STAT would need read permission, which a process loses when it changes user. SHM_STAT_ANY
 * needs none. It looks only at the index within an id, and returns the whole id that it found.
 */
static bool has_ended(const struct lease *lease)
{
    struct shmid_ds status = {0};

    return lease->attached && sys(SYS_shmctl, lease->id, SHM_STAT_ANY, &status) == lease->id &&
           status.shm_segsz == LEASE_BYTES && status.shm_cpid == sys_certain(SYS_getpid) &&
           status.shm_nattch == 1;
}

void lease_give_up(void *inherited)
{
    if (inherited)
        sys_certain(SYS_shmdt, inherited);
}

void leases_expire(struct leases *leases)
{
    unsigned kept = 0;

    for (unsigned i = 0; i < leases->count; i++) {
        if (has_ended(&leases->list[i]))
            lease_give_up(leases->list[i].attached);
        else
            leases->list[kept++] = leases->list[i];
    }
    leases->count = kept;
}

static struct lease *newest(struct leases *leases)
{
    return &leases->list[leases->count - 1];
}

bool leases_grant(struct leases *leases)
{
    struct lease *lease;

    leases_expire(leases);
    leases->clock++;
    if (leases->count < MAX_LEASES) {
        lease = &leases->list[leases->count++];
        lease->first_fork = leases->clock;
        lease->attached = attach_new(&lease->id);
    } else {
        lease = newest(leases);
        if (lease->attached && sys(SYS_madvise, lease->attached, LEASE_BYTES, MADV_DOFORK) < 0)
            lease->attached = NULL;
    }
    lease->last_fork = leases->clock;
    return lease->attached;
}

void leases_granted(struct leases *leases)
{
    /* If this fails, later children only make the lease last longer. */
    if (newest(leases)->attached)
        sys(SYS_madvise, newest(leases)->attached, LEASE_BYTES, MADV_DONTFORK);
}

void *leases_inherit(struct leases *leases)
{
    void *inherited = newest(leases)->attached;

    leases->count = 0;
    return inherited;
}

void leases_destroy(struct leases *leases)
{
    for (; leases->count; leases->count--)
        lease_give_up(newest(leases)->attached);
}

bool leases_cover(const struct leases *leases, uint64_t from, uint64_t until)
{
    for (unsigned i = 0; i < leases->count; i++)
        if (from < leases->list[i].last_fork && leases->list[i].first_fork <= until)
            return true;
    return false;
}
