#include "vm/init.h"

#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

#include "background/chunk_state.h"
#include "engine/uffd/events.h"
#include "os/host.h"
#include "os/notice.h"
#include "os/sys.h"
#include "os/thread.h"
#include "settings/config.h"
#include "space/directory.h"
#include "space/hold_table.h"
#include "vm/unwrapped.h"

static atomic_bool initialized;

/* Where the loader found the stack: the count of arguments, the arguments, the environment. */
extern char **initial_stack __asm__("__libc_stack_end");

/* libc sets `environ` in its constructor, and a .preinit_array may allocate before that. */
static char *const *find_environment(void)
{
    return environ ? environ : initial_stack + (uintptr_t)initial_stack[0] + 2;
}

static const char *preloaded_libraries(void)
{
    static const char prefix[] = "LD_PRELOAD=";

    for (char *const *variable = find_environment(); *variable; variable++)
        if (strncmp(*variable, prefix, strlen(prefix)) == 0)
            return *variable + strlen(prefix);
    return "";
}

static bool is_preloaded(void)
{
    char text[1024];

    if (strstr(preloaded_libraries(), "libtier.so"))
        return true;
    return sys_read_file("/etc/ld.so.preload", text, sizeof(text)) > 0 &&
           strstr(text, "libtier.so");
}

/* A chunk keeps the answer from when it is made, which can be before any thread of ours starts. */
static bool is_huge_by_default(void)
{
    char text[64];

    return sys_read_file("/sys/kernel/mm/transparent_hugepage/enabled", text, sizeof(text)) > 0 &&
           strstr(text, "[always]");
}

static void read_environment(void)
{
    static char *const empty[] = {NULL};
    struct settings *settings = &config.settings;
    /* Whoever starts a setuid program does not get to configure it. */
    char *const *environment = getauxval(AT_SECURE) ? empty : find_environment();
    const char *unfit = host_why_unfit(preloaded_libraries());

    directory_init(CHUNK_LAYERS_BYTES);
    holders_reset();
    events_on_pending(vm_catch_up);
    config.started_ns = sys_now_ns();
    tiers.list[0] = (struct tier){"ram", .limit_pages = UINT64_MAX, .node_limit_pages = UINT64_MAX};
    tiers.count = tiers.ram_count = 1;
    tiers.ram_limit_pages = UINT64_MAX;
    tiers.huge_by_default = is_huge_by_default();
    domains[DEFAULT_DOMAIN].in_use = true;
    domain_count = 1;
    strcpy(config.domains[DEFAULT_DOMAIN].name, "default");

    settings_default(settings);
    if (settings_from_environment(settings, environment, NULL) < 0)
        tiers.mode = TIERING_STOPPED;
    domain_configure(DEFAULT_DOMAIN, settings);
    if (unfit && tiers.mode != TIERING_STOPPED) {
        notice_untiered(unfit);
        tiers.mode = TIERING_STOPPED;
    }
    config.manages_heap =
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

void vm_init(void)
{
    if (!initialized)
        guard_call(init_guarded, (struct call){0});
}

bool vm_manages_heap(void)
{
    vm_init();
    return config.manages_heap;
}
