#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

#include "engine/userfault.h"
#include "move/fault.h"
#include "os/fd.h"
#include "os/sys.h"
#include "os/thread.h"
#include "runtime/background.h"
#include "runtime/config.h"
#include "runtime/fork.h"
#include "runtime/hold.h"
#include "runtime/status.h"
#include "space/directory.h"
#include "space/held.h"

struct config config;

static atomic_bool initialized;
static bool manages_heap;

static bool is_preloaded(void)
{
    const char *list = getenv("LD_PRELOAD");
    char text[1024];

    if (list && strstr(list, "libtier.so"))
        return true;
    return sys_read_file("/etc/ld.so.preload", text, sizeof(text)) > 0 &&
           strstr(text, "libtier.so");
}

static void read_environment(void)
{
    static char *const empty[] = {NULL};
    struct settings *settings = &config.settings;
    /* Whoever starts a setuid program does not get to configure it. */
    char *const *environment = environ && !getauxval(AT_SECURE) ? environ : empty;

    directory_init();
    holders_reset();
    config.started_ns = sys_now_ns();
    tiers.list[0] = (struct tier){"ram", .limit_pages = UINT64_MAX, .node_limit_pages = UINT64_MAX};
    tiers.count = tiers.ram_count = 1;
    tiers.ram_limit_pages = UINT64_MAX;
    domains[DEFAULT_DOMAIN].in_use = true;
    domain_count = 1;
    strcpy(config.domains[DEFAULT_DOMAIN].name, "default");

    settings_default(settings);
    if (settings_from_environment(settings, environment, NULL) < 0)
        tiers.mode = TIERING_STOPPED;
    config_apply(DEFAULT_DOMAIN, settings);
    manages_heap =
        tiers.mode != TIERING_STOPPED &&
        (settings->heap == HEAP_IF_PRELOADED ? is_preloaded() : settings->heap == HEAP_ALL);
}

static long init_guarded(const struct call *call)
{
    (void)call;
    map_lock();
    if (!initialized)
        read_environment();
    initialized = true;
    map_unlock();
    return 0;
}

void runtime_init(void)
{
    if (!initialized)
        guard_call(init_guarded, (struct call){0});
}

bool runtime_manages_heap(void)
{
    runtime_init();
    return manages_heap;
}

static const char *unfit_for_mprotect(void)
{
    if (!config.host.wrapped)
        return "libtier was loaded too late to see system calls";
    return config.host.unfit_for_signals;
}

int config_apply_engine(enum engine_choice choice, char error[SETTINGS_ERROR_BYTES])
{
    const struct engine *chosen = &uffd_engine;
    int result = engine == chosen && choice != ENGINE_MPROTECT ? 0 : -EPERM;

    fault_service = &page_faults;
    if (result && choice != ENGINE_MPROTECT)
        result = uffd_engine.open();
    if (result && choice == ENGINE_UFFD) {
        snprintf(error, SETTINGS_ERROR_BYTES, "the uffd engine cannot run: %s. See `tier doctor`",
                 sys_error_text(result));
        return result;
    }
    if (result) {
        chosen = &mprotect_engine;
        result = unfit_for_mprotect() ? -ENOTSUP : engine == chosen ? 0 : mprotect_engine.open();
    }
    if (result) {
        snprintf(error, SETTINGS_ERROR_BYTES,
                 "the mprotect engine cannot run: %s. See `tier doctor`",
                 unfit_for_mprotect() ? unfit_for_mprotect() : sys_error_text(result));
        return result;
    }
    if (chosen == &mprotect_engine) {
        userfault_close();
        fd_close(FD_UFFD_DEVICE);
    }
    hold_opens = chosen->protects_mappings;
    engine = chosen;
    hold_needed = chosen->protects_mappings || !userfault_can_move();
    return 0;
}

static int configure(char error[SETTINGS_ERROR_BYTES])
{
    int result = settings_resolve(&config.settings, &config.topology, error);

    if (!result && (result = config_apply_tiers(&config.settings)) < 0)
        snprintf(error, SETTINGS_ERROR_BYTES, "cannot set up the tiers: %s",
                 sys_error_text(result));
    return result ? result : config_apply_engine(config.settings.engine, error);
}

static long start_guarded(const struct call *call)
{
    const struct topology *topology = (const struct topology *)call->start;
    char error[SETTINGS_ERROR_BYTES];

    map_lock();
    config.topology = *topology;
    config.host = *(const struct runtime_host *)call->arg[0];
    tiers.several_nodes = topology->nodes & (topology->nodes - 1);
    if (config.settings.report)
        fd_keep(FD_REPORT, sys(SYS_dup, 2));
    if (tiers.mode != TIERING_STOPPED && configure(error) < 0) {
        log_warn("%s. The program runs untiered", error);
        tiers.mode = TIERING_STOPPED;
    }
    if (!engine)
        hold_needed = false;
    map_unlock();
    return 0;
}

void runtime_start(const struct runtime_host *host)
{
    struct topology topology;
    int saved_errno = errno;

    runtime_init();
    thread_inside++;
    topology_read(&topology);
    thread_inside--;
    guard_call(start_guarded, (struct call){.start = (uintptr_t)&topology, .arg = {(long)host}});
    fork_register();
    background_start_if_due();
    errno = saved_errno;
}

static long report_guarded(const struct call *call)
{
    struct status status;

    (void)call;
    if (sys(SYS_fcntl, 2, F_GETFD) < 0)
        sys(SYS_dup2, fd_get(FD_REPORT), 2);
    status_collect(STATUS_ALL_DOMAINS, &status);
    status_report(&status);
    return 0;
}

__attribute__((destructor)) static void report_at_exit(void)
{
    if (config.settings.report)
        guard_call(report_guarded, (struct call){0});
}
