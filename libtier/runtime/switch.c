#include "runtime/switch.h"

#include <errno.h>
#include <sched.h>
#include <stdio.h>

#include "background/loop.h"
#include "control/status.h"
#include "engine/userfault.h"
#include "engine/vmas.h"
#include "move/backpressure.h"
#include "move/restore.h"
#include "move/stop.h"
#include "os/fd.h"
#include "os/headroom.h"
#include "os/notice.h"
#include "os/sys.h"
#include "os/thread.h"
#include "settings/config.h"
#include "space/directory.h"
#include "vm/hold.h"
#include "vm/init.h"

static atomic_bool threads_are_ending;

static long note_unseen_io(const struct call *call)
{
    tiering_note_unseen_io(call->input[0]);
    return 0;
}

void runtime_note_unseen_io(const char *what)
{
    vm_init();
    if (hold_is_needed())
        guard_call(note_unseen_io, (struct call){.input = {what}});
}

static long vacate(const struct call *call)
{
    bool relocated;

    map_lock();
    world_stop_movers();
    world_stop_faults();
    relocated = fd_relocate((int)call->arg[0]);
    world_resume();
    if (!relocated) {
        tiering_stop("the program needs our descriptor's number, and no other is free");
        for (enum fd_slot slot = 0; slot < FD_SLOTS; slot++)
            fd_close(slot);
    }
    map_unlock();
    return 0;
}

void runtime_vacate_fd(int fd)
{
    guard_call(vacate, (struct call){.arg = {fd}});
}

int runtime_check_room(char error[SETTINGS_ERROR_BYTES])
{
    uint64_t free_bytes = headroom_free_bytes();
    uint64_t needed_bytes;
    struct status status;

    status_collect(STATUS_ALL_DOMAINS, &status);
    needed_bytes = excess_u64(status.managed_bytes + status.metadata_bytes, status.resident_bytes);
    /* The program goes on allocating, and a pool page is freed only with its last object. */
    if (needed_bytes + needed_bytes / 8 <= free_bytes)
        return 0;
    snprintf(error, SETTINGS_ERROR_BYTES,
             "the compressed pages need %s more, and %s is free. Free some memory or raise the "
             "limit first",
             figure_bytes(needed_bytes).text, figure_bytes(free_bytes).text);
    return -ENOMEM;
}

static long turn_off(const struct call *call)
{
    enum tiering_mode mode = TIERING_ON;
    int result = runtime_check_room(call->output);

    if (result)
        return result;
    map_lock();
    atomic_compare_exchange_strong(&tiers.mode, &mode, TIERING_OFF);
    tiering_release_all();
    map_unlock();
    return 0;
}

int runtime_off(char error[SETTINGS_ERROR_BYTES])
{
    return (int)guard_call(turn_off, (struct call){.output = error});
}

static long call_alone(const struct call *call)
{
    char error[SETTINGS_ERROR_BYTES];
    enum tiering_mode mode;
    long result;

    background_await(EVENT_FOREVER);
    if (!thread_own_count() || !threads_can_end() || !background_has_one_other_thread())
        return call->arg[3];
    if (runtime_check_room(error) < 0) {
        log_warn_once("cannot end libtier's threads for unshare or setns: %s", error);
        return call->arg[3];
    }
    /* With every page back, nothing depends on our threads, nor on their starting again. */
    pass_lock();
    map_lock();
    threads_are_ending = true;
    mode = tiers.mode;
    if (mode == TIERING_ON)
        tiers.mode = TIERING_OFF;
    tiering_release_all();
    map_unlock();
    pass_unlock();
    threads_end();
    threads_are_ending = false;
    if (mode == TIERING_ON && tiers.mode == TIERING_OFF)
        tiers.mode = TIERING_DORMANT;
    result = sys_certain(call->arg[0], call->arg[1], call->arg[2]);
    /*
     * A process whose children go to another pid namespace can start no thread. Its children can.
     */
    if (result == 0 && (call->arg[call->arg[0] == SYS_setns ? 2 : 1] & CLONE_NEWPID))
        log_info("this process has a new pid namespace for its children, and only they are tiered");
    else
        background_restart();
    return result;
}

long runtime_call_alone(long number, long first, long second, long refusal)
{
    return guard_call(call_alone, (struct call){.arg = {number, first, second, refusal}});
}

static long retire(const struct call *call)
{
    static atomic_flag begun = ATOMIC_FLAG_INIT;
    char error[SETTINGS_ERROR_BYTES];

    background_await(EVENT_FOREVER);
    if (runtime_check_room(error) < 0) {
        log_warn_once("%s, but tiering cannot stop: %s", (const char *)call->input[0], error);
        return false;
    }
    pass_lock();
    map_lock();
    tiering_stop(call->input[0]);
    background_forbid();
    map_unlock();
    pass_unlock();
    if (!thread_own_count() || !threads_can_end() || atomic_flag_test_and_set(&begun))
        return false;
    notice_leave(call->input[0]);
    threads_end();
    atomic_flag_clear(&begun);
    return true;
}

bool runtime_retire(const char *cause)
{
    vm_init();
    return guard_call(retire, (struct call){.input = {cause}});
}

static long stop(const struct call *call)
{
    map_lock();
    tiering_stop(call->input[0]);
    map_unlock();
    return 0;
}

void runtime_stop(const char *cause)
{
    vm_init();
    if (tiers.mode != TIERING_STOPPED)
        guard_call(stop, (struct call){.input = {cause}});
}

static long turn_on(const struct call *call)
{
    enum tiering_mode mode = TIERING_OFF;

    map_lock();
    if (!threads_are_ending)
        atomic_compare_exchange_strong(&tiers.mode, &mode, TIERING_ON);
    map_unlock();
    event_signal(&background_wanted);
    if (mode != TIERING_STOPPED)
        return 0;
    snprintf(call->output, SETTINGS_ERROR_BYTES,
             "tiering was stopped for good; the program's standard error says why");
    return -ENOTSUP;
}

int runtime_on(char error[SETTINGS_ERROR_BYTES])
{
    return (int)guard_call(turn_on, (struct call){.output = error});
}
