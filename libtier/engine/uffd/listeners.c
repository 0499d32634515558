/*
 * Waking a sleeping core costs several times what serving a fault does, so a fault should wake the
 * handler that is pinned to its own CPU, and no other. The kernel cannot be asked for that. But
 * threads tend to stay where they are, so we sample the CPUs of faulting threads, and only the
 * handlers on those CPUs listen. The others stand by, and are woken only when a listener is busy.
 *
 * Each handler sleeps in an epoll instance of its own. A message wakes every instance that watches
 * the descriptor in the ordinary way, and of those that watch it with EPOLLEXCLUSIVE, the earliest
 * in which a thread is asleep. So one listener is the earliest exclusive watcher, any others are
 * ordinary ones, and those that stand by come last.
 */
#include "engine/uffd/listeners.h"

#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>

#include "engine/engine.h"
#include "os/fd.h"
#include "os/sys.h"

/* Asking where a thread runs costs about as much as a fault. */
#define FAULTS_PER_SAMPLE 32

/* A handler stands by once this many samples in a row have found no fault on its CPU. */
#define SAMPLES_REMEMBERED 8

/* A listener may be kept off its CPU by a real-time thread. Two handlers look for its messages. */
#define WATCHERS 2
#define WATCH_MS 250

/* The field of /proc/PID/stat that holds the CPU, counted from the end of the name. */
#define STAT_CPU_FIELD 37

/* On a cache line of its own, since its handler counts there with each fault. */
static struct listener {
    _Alignas(64) unsigned faults;
    int epoll;          /* or negative, and then the handler always listens */
    atomic_bool polls;  /* epoll has failed, with the same result */
    int tid, cpu;       /* the tid is 0 while the handler does not run */
    unsigned seen_tid;  /* the last thread that a sample found on this CPU */
    uint64_t listen_to; /* the last sample for which it listens */
} listeners[MAX_LISTENERS];

/* Guards all but `faults`. Sampling is skipped while it is taken. */
static struct lock lock;
static unsigned count;
static unsigned listening; /* a bit for each, as epoll was last told */
static uint64_t samples;

unsigned listeners_plan(void)
{
    cpu_set_t allowed = {0};
    unsigned own_cpu = 0;

    if (sys(SYS_sched_getaffinity, 0, sizeof(allowed), &allowed) < 0)
        CPU_SET(0, &allowed);
    lock = (struct lock){0};
    count = 0;
    samples = 0;
    sys(SYS_getcpu, &own_cpu);
    for (unsigned step = 0; step < CPU_SETSIZE && count < MAX_LISTENERS; step++) {
        unsigned cpu = (own_cpu + step) % CPU_SETSIZE;

        if (CPU_ISSET(cpu, &allowed))
            listeners[count++] = (struct listener){.epoll = -1, .cpu = (int)cpu, .listen_to = 1};
    }
    listening = (1U << count) - 1;
    return count;
}

static void pin(struct listener *listener, int cpu)
{
    cpu_set_t one;

    CPU_ZERO(&one);
    CPU_SET((size_t)cpu, &one);
    if (sys(SYS_sched_setaffinity, listener->tid, sizeof(one), &one) == 0)
        listener->cpu = cpu;
}

static long watch(int epoll, bool exclusive)
{
    struct epoll_event wanted = {.events = EPOLLIN | (exclusive ? EPOLLEXCLUSIVE : 0)};

    return sys(SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, fd_get(FD_UFFD), &wanted);
}

void listener_join(unsigned number)
{
    struct listener *self = &listeners[number];
    /* In the program's table, the program could close it. */
    int epoll = fd_table_is_private() ? (int)sys(SYS_epoll_create1, EPOLL_CLOEXEC) : -1;

    if (epoll >= 0 && watch(epoll, false) < 0) {
        sys_certain(SYS_close, epoll);
        epoll = -1;
    }
    lock_acquire(&lock);
    self->epoll = epoll;
    self->tid = (int)sys_certain(SYS_gettid);
    pin(self, self->cpu);
    lock_release(&lock);
}

void listener_leave(unsigned number)
{
    struct listener *self = &listeners[number];

    lock_acquire(&lock);
    if (self->epoll >= 0)
        sys_certain(SYS_close, self->epoll);
    self->epoll = -1;
    self->tid = 0;
    lock_release(&lock);
}

void listener_wait(unsigned number, int timeout_ms)
{
    struct pollfd wanted = {.fd = fd_get(FD_UFFD), .events = POLLIN};
    struct epoll_event ready;

    if (number < MAX_LISTENERS && listeners[number].epoll >= 0 && !listeners[number].polls) {
        long result = sys(SYS_EPOLL_WAIT, listeners[number].epoll, &ready, 1,
                          timeout_ms < 0 && number < WATCHERS && count > 1 ? WATCH_MS : timeout_ms);

        if (result >= 0 || result == -EINTR)
            return;
    }
    sys_poll(&wanted, 1, timeout_ms);
}

/* No message is missed meanwhile: epoll looks at a descriptor when it is added. */
static void rewatch(struct listener *listener, bool exclusive)
{
    if (listener->epoll >= 0 &&
        sys(SYS_epoll_ctl, listener->epoll, EPOLL_CTL_DEL, fd_get(FD_UFFD), NULL) == 0 &&
        watch(listener->epoll, exclusive) < 0)
        listener->polls = true;
}

static void arrange(void)
{
    unsigned wanted = 0;
    bool first = true;

    for (unsigned number = 0; number < count; number++)
        wanted |= (unsigned)(listeners[number].listen_to >= samples) << number;
    if (wanted == listening)
        return;
    listening = wanted;
    for (unsigned number = 0; number < count; number++) {
        if (wanted >> number & 1) {
            rewatch(&listeners[number], first);
            first = false;
        }
    }
    for (unsigned number = 0; number < count; number++)
        if (!(wanted >> number & 1))
            rewatch(&listeners[number], true);
}

static int cpu_of_thread(unsigned tid)
{
    char path[48];
    char text[512];
    const char *field;

    snprintf(path, sizeof(path), "/proc/self/task/%u/stat", tid);
    field =
        sys_read_file(path, text, sizeof(text)) > 0 ? sys_stat_field(text, STAT_CPU_FIELD) : NULL;
    return field ? (int)strtol(field, NULL, 10) : -1;
}

/* The handler on that CPU. If there is none, the one that has stood by longest goes there. */
static struct listener *listener_on(int cpu, struct listener *idlest)
{
    for (struct listener *other = listeners; other < listeners + count; other++) {
        if (other->tid && other->cpu == cpu)
            return other;
        if (other->tid && other->listen_to < idlest->listen_to)
            idlest = other;
    }
    pin(idlest, cpu);
    return idlest;
}

static void sample(struct listener *self, unsigned tid)
{
    int cpu = cpu_of_thread(tid);
    struct listener *local = cpu < 0 ? NULL : listener_on(cpu, self);

    samples++;
    for (struct listener *other = listeners; other < listeners + count; other++) {
        /* Without /proc, as after a chroot, all listen. A CPU that the thread has left need not. */
        if (!local || other == local)
            other->listen_to = samples + SAMPLES_REMEMBERED;
        else if (other->seen_tid == tid)
            other->listen_to = min_u64(other->listen_to, samples - 1);
    }
    if (local)
        local->seen_tid = tid;
    arrange();
}

void listener_note_fault(unsigned number, unsigned tid)
{
    if (number >= MAX_LISTENERS || ++listeners[number].faults % FAULTS_PER_SAMPLE ||
        !lock_try(&lock))
        return;
    sample(&listeners[number], tid);
    lock_release(&lock);
}
