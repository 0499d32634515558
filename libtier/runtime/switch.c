/* Turning tiering off and on, and giving it up. */
#include <errno.h>
#include <stdio.h>

#include "engine/userfault.h"
#include "engine/vmas.h"
#include "move/budget.h"
#include "move/restore.h"
#include "os/fd.h"
#include "os/headroom.h"
#include "os/thread.h"
#include "runtime/background.h"
#include "runtime/config.h"
#include "runtime/hold.h"
#include "runtime/status.h"
#include "space/directory.h"

static void release_chunk(struct chunk *chunk)
{
    const struct run whole = {chunk, 0, CHUNK_PAGES};

    run_bring_home(whole);
    run_release(whole);
    chunk_forget_stripe(chunk);
}

void runtime_release_all(void)
{
    for_each_chunk (chunk, 0, ADDRESS_END) {
        chunk_lock_both(chunk);
        release_chunk(chunk);
        chunk_unlock_both(chunk);
    }
    for (unsigned tier = tiers.ram_count; tier < tiers.count; tier++)
        store_trim(tiers.list[tier].store);
}

static void stop(const char *cause)
{
    if (atomic_exchange(&tiers.mode, TIERING_STOPPED) != TIERING_STOPPED)
        log_warn("%s. Tiering has stopped; no data is lost", cause);
}

void runtime_stop(const char *cause)
{
    stop(cause);
    runtime_release_all();
}

void runtime_yield_vmas(void)
{
    stop("the process is out of memory mappings (vm.max_map_count) or address space");
    for_each_chunk (chunk, 0, ADDRESS_END) {
        chunk_lock_both(chunk);
        if (!chunk_count(chunk, IS_STORED) ||
            (engine->protects_mappings && chunk_count(chunk, IS_MANAGED & ~IS_UNREADABLE)))
            release_chunk(chunk);
        chunk_unlock_both(chunk);
    }
}

static long note_unseen_io(const struct call *call)
{
    char cause[160];

    snprintf(cause, sizeof(cause),
             "the program uses %s, which is safe only with the uffd engine on Linux 6.8 or later",
             (const char *)call->start);
    map_lock();
    if (tiers.mode != TIERING_STOPPED || !call->arg[0])
        runtime_stop(cause);
    map_unlock();
    return 0;
}

void runtime_note_unseen_io(const char *what)
{
    static atomic_bool noted;

    runtime_init();
    if (!hold_is_needed())
        return;
    guard_call(note_unseen_io, (struct call){.start = (uintptr_t)what, .arg = {noted}});
    noted = true;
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
        runtime_stop("the program needs our descriptor's number, and no other is free");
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
    int result = runtime_check_room((char *)call->start);

    if (result)
        return result;
    map_lock();
    atomic_compare_exchange_strong(&tiers.mode, &mode, TIERING_OFF);
    runtime_release_all();
    map_unlock();
    return 0;
}

int runtime_off(char error[SETTINGS_ERROR_BYTES])
{
    return (int)guard_call(turn_off, (struct call){.start = (uintptr_t)error});
}

static long turn_on(const struct call *call)
{
    enum tiering_mode mode = TIERING_OFF;

    map_lock();
    atomic_compare_exchange_strong(&tiers.mode, &mode, TIERING_ON);
    map_unlock();
    event_signal(&background_wanted);
    if (mode != TIERING_STOPPED)
        return 0;
    snprintf((char *)call->start, SETTINGS_ERROR_BYTES,
             "tiering was stopped for good; the program's standard error says why");
    return -ENOTSUP;
}

int runtime_on(char error[SETTINGS_ERROR_BYTES])
{
    return (int)guard_call(turn_on, (struct call){.start = (uintptr_t)error});
}
