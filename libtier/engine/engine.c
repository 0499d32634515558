#include "engine/engine.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <time.h>

#include "engine/signals/delivery.h"
#include "engine/signals/guards.h"
#include "engine/signals/sigbus.h"
#include "engine/uffd/echoes.h"
#include "engine/userfault.h"
#include "engine/vmas.h"
#include "os/fd.h"
#include "os/log.h"
#include "os/solitude.h"
#include "os/sys.h"

/* With the pause below, about five seconds: time for the kernel to reclaim memory, or to kill. */
#define MAX_ATTEMPTS 5000
#define RETRY_PAUSE_NS 1000000

const struct engine *_Atomic engine;

static fault_server *server;

const char *engine_name(void)
{
    return engine_fails_system_calls() ? "mprotect" : engine_mechanism();
}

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

bool engine_stores_in_vmas(void)
{
    return engine_splits_vmas() && !tiers.guards;
}

bool engine_fails_system_calls(void)
{
    const struct engine *running = engine;

    return running && running->uses_signals;
}

bool engine_serve(uintptr_t addr, bool write, uint32_t *version)
{
    return server(addr, write, version);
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

static int uffd_open(void)
{
    int error = userfault_open(USERFAULT_THREADS);

    if (!error)
        fd_keep(FD_UFFD_DEVICE, sys(SYS_openat, AT_FDCWD, "/dev/userfaultfd", O_RDWR | O_CLOEXEC));
    return error;
}

static int use_uffd(void)
{
    int error = engine == &uffd_engine ? 0 : uffd_open();

    if (!error)
        engine = &uffd_engine;
    return error;
}

static int use_signals(void)
{
    int error;

    if (engine_fails_system_calls())
        return 0;
    error = delivery_open();
    if (error)
        return error;
    userfault_close();
    fd_close(FD_UFFD_DEVICE);
    engine = &sigsegv_engine;
    return 0;
}

int engine_choose(enum engine_choice choice, const char *unfit_for_signals, fault_server *serve,
                  char error[SETTINGS_ERROR_BYTES])
{
    int result = choice == ENGINE_MPROTECT ? -EPERM : use_uffd();

    server = serve;
    if (result && choice == ENGINE_UFFD) {
        snprintf(error, SETTINGS_ERROR_BYTES, "the uffd engine cannot run: %s. See `tier doctor`",
                 sys_error_text(result));
        return result;
    }
    if (result)
        result = unfit_for_signals ? -ENOTSUP : use_signals();
    if (result)
        snprintf(error, SETTINGS_ERROR_BYTES,
                 "the mprotect engine cannot run: %s. See `tier doctor`",
                 unfit_for_signals ? unfit_for_signals : sys_error_text(result));
    return result;
}

void engine_prepare(void)
{
    /* A forked child keeps its parent's choice, since it has inherited restricted pages. */
    static bool chosen;
    int error;

    if (chosen || engine != &sigsegv_engine)
        return;
    chosen = true;
    error = sigbus_open();
    if (error) {
        solitude_prepare();
        tiers.guards = guards_work();
        log_info("cannot have a userfaultfd (%s), so pages are hidden by %s", sys_error_text(error),
                 tiers.guards ? "guard regions" : "splitting memory mappings");
        return;
    }
    fd_close(FD_MEM);
    engine = &sigbus_engine;
}

void engine_abandon(void)
{
    engine = NULL;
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
