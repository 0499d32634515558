#include "runtime/start.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>

#include "background/loop.h"
#include "control/counters.h"
#include "control/socket.h"
#include "control/status.h"
#include "engine/engine.h"
#include "os/fd.h"
#include "os/notice.h"
#include "os/sys.h"
#include "os/thread.h"
#include "runtime/configure.h"
#include "runtime/fork.h"
#include "runtime/switch.h"
#include "settings/config.h"
#include "space/hold_table.h"
#include "vm/init.h"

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
    const struct topology *topology = call->input[0];
    char error[SETTINGS_ERROR_BYTES];

    map_lock();
    config.topology = *topology;
    config.host = *(const struct host_program *)call->input[1];
    tiers.several_nodes = topology->nodes & (topology->nodes - 1);
    if (config.settings.report)
        fd_keep(FD_REPORT, sys(SYS_dup, 2));
    if (tiers.mode != TIERING_STOPPED && configure(error) < 0) {
        notice_untiered(error);
        tiers.mode = TIERING_STOPPED;
    }
    if (!engine)
        hold_mode.needed = false;
    map_unlock();
    return 0;
}

static void open_control_socket(void)
{
    static const struct control_actions actions = {runtime_set, runtime_off, runtime_on};

    control_start(&actions);
}

void runtime_start(const struct host_program *host)
{
    struct topology topology;
    int saved_errno = errno;

    vm_init();
    thread_inside++;
    topology_read(&topology);
    thread_inside--;
    guard_call(start_guarded, (struct call){.input = {&topology, host}});
    fork_register();
    background_on_start(open_control_socket);
    background_start_if_due();
    errno = saved_errno;
}

static long report_guarded(const struct call *call)
{
    struct status status;

    (void)call;
    if (sys(SYS_fcntl, 2, F_GETFD) < 0)
        sys(SYS_dup3, fd_get(FD_REPORT), 2, 0);
    status_collect(STATUS_ALL_DOMAINS, &status);
    status_report(&status);
    return 0;
}

__attribute__((destructor)) static void report_at_exit(void)
{
    if (config.settings.report)
        guard_call(report_guarded, (struct call){0});
}
