#include "engine/relay.h"

#include <errno.h>

#include "os/fd.h"
#include "os/lock.h"
#include "os/sys.h"
#include "os/thread.h"

static struct {
    atomic_bool running;
    struct lock turn; /* held by the thread whose call this is */
    unsigned long request;
    void *argument;
    long result;
    struct event asked, answered; /* their counts are equal while no call waits */
} relay ZEROED_IN_CHILD;

static void answer_or_wait(uint64_t timeout_ns)
{
    unsigned asked = event_read(&relay.asked);

    if (asked == event_read(&relay.answered)) {
        event_wait(&relay.asked, asked, timeout_ns);
        return;
    }
    relay.result = sys(SYS_ioctl, fd_get(FD_UFFD), relay.request, relay.argument);
    event_signal(&relay.answered);
}

static void run_relay(void *unused)
{
    (void)unused;
    while (!thread_must_end())
        answer_or_wait(EVENT_FOREVER);
    relay.running = false;
    while (lock_is_taken(&relay.turn))
        answer_or_wait(NS_PER_MS);
}

int relay_start(void)
{
    int error;

    if (!fd_table_is_private())
        return 0;
    relay.running = true;
    error = thread_spawn("tier-relay", run_relay, NULL);
    if (error)
        relay.running = false;
    return error;
}

long relay_ioctl(unsigned long request, void *argument)
{
    long result = sys(SYS_ioctl, fd_get(FD_UFFD), request, argument);

    if ((result != -EBADF && result != -ENOTTY && result != -EINVAL) || fd_table_is_private())
        return result;
    lock_acquire(&relay.turn);
    if (relay.running) {
        unsigned answered = event_read(&relay.answered);

        relay.request = request;
        relay.argument = argument;
        event_signal(&relay.asked);
        while (event_read(&relay.answered) == answered)
            event_wait(&relay.answered, answered, EVENT_FOREVER);
        result = relay.result;
    }
    lock_release(&relay.turn);
    return result;
}
