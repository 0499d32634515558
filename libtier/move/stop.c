#include "move/stop.h"

#include <stdio.h>

#include "engine/hazards.h"
#include "engine/registration.h"
#include "engine/vmas.h"
#include "move/restore.h"
#include "os/log.h"
#include "space/directory.h"
#include "space/hold_table.h"

static void release_chunk(struct chunk *chunk)
{
    const struct run whole = {chunk, 0, CHUNK_PAGES};

    run_bring_home(whole);
    run_release(whole);
    chunk_forget_isolation(chunk);
}

void tiering_release_all(void)
{
    for_each_chunk (chunk, 0, ADDRESS_END) {
        chunk_lock_both(chunk);
        release_chunk(chunk);
        chunk_unlock_both(chunk);
    }
    registration_end_whole(0, ADDRESS_END);
    for (unsigned tier = tiers.ram_count; tier < tiers.count; tier++)
        store_trim(tiers.list[tier].store);
}

static void stop(const char *cause)
{
    if (atomic_exchange(&tiers.mode, TIERING_STOPPED) != TIERING_STOPPED)
        log_warn("%s. Tiering has stopped; no data is lost", cause);
}

void tiering_stop(const char *cause)
{
    stop(cause);
    tiering_release_all();
}

void tiering_yield_vmas(void)
{
    stop("the process is out of memory mappings (vm.max_map_count) or address space");
    for_each_chunk (chunk, 0, ADDRESS_END) {
        chunk_lock_both(chunk);
        if (!chunk_count(chunk, IS_STORED) || vmas_gain_from_opening(chunk))
            release_chunk(chunk);
        chunk_unlock_both(chunk);
    }
}

void tiering_note_unseen_io(const char *what)
{
    static bool noted;
    char cause[224];

    hazards_found(HAZARD_UNSEEN_IO);
    if (!hold_is_needed())
        return;
    snprintf(cause, sizeof(cause),
             "the program uses %s, which is safe only with the uffd engine, on a kernel with a "
             "sound UFFDIO_MOVE (see `tier doctor`)",
             what);
    map_lock();
    if (tiers.mode != TIERING_STOPPED || !noted)
        tiering_stop(cause);
    noted = true;
    map_unlock();
}
