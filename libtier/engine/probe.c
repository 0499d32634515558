#include "engine/probe.h"

#include <stdatomic.h>
#include <sys/utsname.h>

#include "engine/signals/guards.h"
#include "engine/signals/procmem.h"
#include "engine/userfault.h"
#include "os/sys.h"

#define VERSION(major, minor, patch) ((major) << 24 | (minor) << 16 | (patch))
#define SERIES(version) ((version) >> 16)

/* The first release of one stable series with each fix, and the first series that began with it. */
static const struct {
    unsigned long stable, mainline; /* 0 where none is known */
} fixes[] = {
    [FIX_MOVE_SWAP_CACHE] = {VERSION(6, 12, 37), VERSION(6, 16, 0)},
    [FIX_MOVE_PINNED_HUGE] = {VERSION(6, 12, 118), VERSION(7, 3, 0)},
    [FIX_MERGE_PROTECTION] = {VERSION(6, 1, 194), 0},
};

bool release_has_fix(const char *release, enum kernel_fix fix)
{
    unsigned long parts[3] = {0};
    unsigned long version;

    for (size_t part = 0; part < ARRAY_SIZE(parts); part++) {
        for (; *release >= '0' && *release <= '9'; release++)
            parts[part] = parts[part] * 10 + (unsigned long)(*release - '0');
        if (*release++ != '.')
            break;
    }
    version = VERSION(parts[0], parts[1], parts[2]);
    return (SERIES(version) == SERIES(fixes[fix].stable) && version >= fixes[fix].stable) ||
           (fixes[fix].mainline && version >= fixes[fix].mainline);
}

bool kernel_has_fix(enum kernel_fix fix)
{
    static atomic_uint asked, present;
    struct utsname system;

    if (!(asked >> fix & 1)) {
        if (sys_certain(SYS_uname, &system) == 0 && release_has_fix(system.release, fix))
            present |= 1U << fix;
        asked |= 1U << fix;
    }
    return present >> fix & 1;
}

static int try_userfault(enum userfault_kind kind, struct probe *probe)
{
    uint64_t features;
    long fd = userfault_create(kind, &features);

    if (fd < 0)
        return (int)fd;
    sys_certain(SYS_close, fd);
    probe->uffd_write_protect = userfault_features_protect(features);
    probe->uffd_move = userfault_features_move(features);
    return 0;
}

void probe_kernel(struct probe *probe)
{
    long mem = procmem_open();

    *probe = (struct probe){.mem_error = mem < 0 ? (int)mem : 0, .guards = guards_work()};
    if (mem >= 0)
        sys_certain(SYS_close, mem);
    probe->uffd_user_error = try_userfault(USERFAULT_SIGBUS, probe);
    probe->uffd_error = try_userfault(USERFAULT_THREADS, probe);
}

const char *probe_engine(const struct probe *probe)
{
    return !probe->uffd_error && probe->uffd_write_protect ? "uffd" : "mprotect";
}
