#include "engine/engine.h"

#include <errno.h>
#include <stdio.h>
#include <time.h>

#include "engine/uffd/echoes.h"
#include "engine/userfault.h"
#include "engine/vmas.h"
#include "os/fd.h"
#include "os/log.h"
#include "os/mem.h"
#include "os/sys.h"

/* With the pause below, about five seconds: time for the kernel to reclaim memory, or to kill. */
#define MAX_ATTEMPTS 5000
#define RETRY_PAUSE_NS 1000000

const struct engine *_Atomic engine;
const struct fault_service *fault_service;

const char *engine_mechanism(void)
{
    const struct engine *running = engine;

    return running ? running->mechanism : "none";
}

bool engine_splits_vmas(void)
{
    const struct engine *running = engine;

    return running && running->splits_vmas;
}

bool engine_fails_system_calls(void)
{
    const struct engine *running = engine;

    return running && running->uses_signals;
}

bool engine_takes_frames(void)
{
    return userfault_can_move() && !engine_splits_vmas();
}

void engine_note_discard(struct run run)
{
    if (engine && engine->discarded)
        engine->discarded(run);
}

void engine_exclude_placeholders(struct chunk *chunk, struct pageset *present)
{
    if (engine && engine->exclude_placeholders)
        engine->exclude_placeholders(chunk, present);
}

void engine_drop_placeholders(struct run run)
{
    if (engine && engine->drop_placeholders)
        engine->drop_placeholders(run);
}

static __thread bool reads_locked;

void engine_read_locked(void (*read)(void *), void *argument)
{
    if (userfault_has_events()) {
        echoes_read(read, argument);
        return;
    }
    reads_locked = true;
    atomic_signal_fence(memory_order_seq_cst);
    read(argument);
    atomic_signal_fence(memory_order_seq_cst);
    reads_locked = false;
}

bool engine_is_reading_locked(void)
{
    return reads_locked;
}

static int use_uffd(void)
{
    int error = engine == &uffd_engine ? 0 : uffd_engine.open();

    if (!error)
        engine = &uffd_engine;
    return error;
}

static int use_mprotect(void)
{
    int error;

    if (engine_fails_system_calls())
        return 0;
    error = mprotect_engine.open();
    if (error)
        return error;
    userfault_close();
    fd_close(FD_UFFD_DEVICE);
    engine = &mprotect_engine;
    return 0;
}

int engine_choose(enum engine_choice choice, const char *unfit_for_signals,
                  char error[SETTINGS_ERROR_BYTES])
{
    int result = choice == ENGINE_MPROTECT ? -EPERM : use_uffd();

    if (result && choice == ENGINE_UFFD) {
        snprintf(error, SETTINGS_ERROR_BYTES, "the uffd engine cannot run: %s. See `tier doctor`",
                 sys_error_text(result));
        return result;
    }
    if (result)
        result = unfit_for_signals ? -ENOTSUP : use_mprotect();
    if (result)
        snprintf(error, SETTINGS_ERROR_BYTES,
                 "the mprotect engine cannot run: %s. See `tier doctor`",
                 unfit_for_signals ? unfit_for_signals : sys_error_text(result));
    return result;
}

bool engine_must_retry(long result, unsigned *attempts, const char *what)
{
    const struct timespec pause = {0, RETRY_PAUSE_NS};

    if (!sys_failed(result))
        return false;
    if (++*attempts > MAX_ATTEMPTS)
        log_fatal("cannot %s: %s. Stopping, so that the program sees no wrong data", what,
                  sys_error_text(result));
    if (result == -ENOMEM && vmas_give_reserve())
        return true;
    if (*attempts > 1)
        sys_certain(SYS_nanosleep, &pause);
    return true;
}
