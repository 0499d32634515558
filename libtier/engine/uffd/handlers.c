/*
 * Waking a sleeping core costs several times what serving a fault does. So each handler is pinned
 * to a CPU, all wait on one descriptor, and the one on the CPU that the faulting thread just left
 * wins. Every fault wakes every handler, so on a large machine a few of them follow the faults
 * around.
 */
#include "engine/uffd/handlers.h"

#include <linux/userfaultfd.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/engine.h"
#include "engine/userfault.h"
#include "os/fd.h"
#include "os/sys.h"
#include "os/thread.h"

#define MAX_HANDLERS 8

/* Asking where a thread runs costs about as much as a fault. */
#define FAULTS_PER_FOLLOW 32

/* The field of /proc/PID/stat that holds the CPU, counted from the end of the name. */
#define STAT_CPU_FIELD 37

/* The interim handler is normally relieved within microseconds. */
#define INTERIM_EAGER_ROUNDS 200
#define INTERIM_EAGER_MS 1
#define INTERIM_IDLE_MS 1000

static struct handler {
    atomic_int tid;
    atomic_int cpu;
    _Atomic clockid_t clock;
    _Atomic uint64_t last_fault; /* the value of `faults` then */
    bool owes_wake;              /* has read faults while the world was stopped */
} handlers[MAX_HANDLERS];

static atomic_uint handler_count;
static atomic_bool following;
static _Atomic uint64_t faults;
static atomic_bool serving_stopper;

static void pin(struct handler *handler, int cpu)
{
    cpu_set_t one;

    CPU_ZERO(&one);
    CPU_SET((size_t)cpu, &one);
    if (sys(SYS_sched_setaffinity, handler->tid, sizeof(one), &one) == 0)
        handler->cpu = cpu;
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

/* Sends the handler that has waited longest for work to the thread's CPU, if none is there. */
static void follow(struct handler *self, unsigned tid)
{
    struct handler *idlest = self;
    int cpu;

    self->last_fault = ++faults;
    if (self->last_fault % FAULTS_PER_FOLLOW || (cpu = cpu_of_thread(tid)) < 0)
        return;
    for (struct handler *other = handlers; other < handlers + handler_count; other++) {
        if (other->cpu == cpu)
            return;
        if (other->tid && other->last_fault < idlest->last_fault)
            idlest = other;
    }
    idlest->last_fault = faults;
    pin(idlest, cpu);
}

static void serve(const struct uffd_msg *message)
{
    uintptr_t addr = align_down(message->arg.pagefault.address, page_size);
    uint32_t version;

    if (addr == (uintptr_t)calibration_page)
        userfault_zero(calibration_page, page_size, &(size_t){0});
    else
        fault_service->serve(addr, message->arg.pagefault.flags & UFFD_PAGEFAULT_FLAG_WRITE,
                             &version);
}

/*
 * While the world is stopped, only its stopper is served: blocking for anyone else could leave no
 * handler for it. fault_lock comes before the read, so that such a message is known to be current.
 */
static void serve_next(struct handler *self, int timeout_ms)
{
    struct pollfd wanted = {.fd = fd_get(FD_UFFD), .events = POLLIN};
    struct uffd_msg message;
    bool entered;
    bool served;

    sys(SYS_poll, &wanted, 1, self->owes_wake ? 1 : timeout_ms);
    entered = rwlock_try_share(&fault_lock);
    served = sys(SYS_read, wanted.fd, &message, sizeof(message)) == sizeof(message);
    if (served && (entered || message.arg.pagefault.address == (uintptr_t)calibration_page)) {
        serve(&message);
    } else if (served && (int)message.arg.pagefault.feat.ptid == world_stopper()) {
        serving_stopper = true;
        serve(&message);
        serving_stopper = false;
    } else if (served) {
        self->owes_wake = true;
        served = false;
    }
    if (entered)
        rwlock_unshare(&fault_lock);
    if (served && following)
        follow(self, message.arg.pagefault.feat.ptid);
    /* Last, or the thread would preempt us while we hold the chunk. */
    if (served)
        userfault_wake(align_down(message.arg.pagefault.address, page_size), page_size);
    if (entered && self->owes_wake) {
        uintptr_t start = 0;
        uintptr_t end = ADDRESS_END;

        self->owes_wake = false;
        mappings_clamp(&start, &end);
        userfault_wake(start, end - start);
    }
}

static void run_handler(void *argument)
{
    struct handler *self = argument;
    clockid_t clock = 0;

    pthread_getcpuclockid(pthread_self(), &clock);
    self->clock = clock;
    self->tid = (int)sys_certain(SYS_gettid);
    pin(self, self->cpu);
    /* Registers with RCU now, since that takes a lock which a forking thread holds. */
    chunks_read_lock();
    chunks_read_unlock();
    handler_count++;
    for (;;)
        serve_next(self, -1);
}

int handlers_start(void)
{
    cpu_set_t allowed = {0};
    unsigned started = 0;
    int error = 0;

    if (sys(SYS_sched_getaffinity, 0, sizeof(allowed), &allowed) < 0)
        CPU_SET(0, &allowed);
    handler_count = 0;
    following = CPU_COUNT(&allowed) > MAX_HANDLERS;
    for (int cpu = 0; cpu < CPU_SETSIZE && started < MAX_HANDLERS && !error; cpu++) {
        if (!CPU_ISSET((size_t)cpu, &allowed))
            continue;
        handlers[started] = (struct handler){.cpu = cpu};
        error = thread_spawn("tier-fault", run_handler, &handlers[started]);
        started += !error;
    }
    return started ? 0 : error;
}

uint64_t handlers_cpu_ns(void)
{
    uint64_t total_ns = 0;

    for (const struct handler *at = handlers; at < handlers + handler_count; at++)
        total_ns += at->clock ? sys_cpu_ns(at->clock) : 0;
    return total_ns;
}

static void run_interim(void)
{
    struct handler self = {0};

    chunks_read_bare(true);
    for (unsigned round = 0; !handler_count || self.owes_wake; round++)
        serve_next(&self, round < INTERIM_EAGER_ROUNDS ? INTERIM_EAGER_MS : INTERIM_IDLE_MS);
    chunks_read_bare(false);
}

int handlers_start_interim(void)
{
    handler_count = 0;
    following = false;
    chunks_expect_bare_reader();
    return thread_spawn_bare(run_interim);
}

bool handlers_were_interrupted(void)
{
    return serving_stopper;
}
