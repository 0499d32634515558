#include "engine/probe.h"

#include "engine/mprotect/procmem.h"
#include "engine/userfault.h"
#include "os/sys.h"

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

    *probe = (struct probe){.mem_error = mem < 0 ? (int)mem : 0};
    if (mem >= 0)
        sys_certain(SYS_close, mem);
    probe->uffd_user_error = try_userfault(USERFAULT_SIGBUS, probe);
    probe->uffd_error = try_userfault(USERFAULT_THREADS, probe);
}

const char *probe_engine(const struct probe *probe)
{
    return !probe->uffd_error && probe->uffd_write_protect ? "uffd" : "mprotect";
}
