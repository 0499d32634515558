#include "slow_memory/device.h"

#include <err.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "os/sys.h"

struct device *device;

static _Atomic uint64_t free_at_ns;

__attribute__((constructor)) static void start(void)
{
    const char *path = getenv("BENCH_SLOW_MEMORY");
    int fd = path ? open(path, O_RDWR | O_CLOEXEC) : -1;
    void *mapped = mmap(NULL, sizeof(*device), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);

    if (mapped == MAP_FAILED)
        err(1, "cannot map the file named by BENCH_SLOW_MEMORY");
    close(fd);
    device = mapped;
}

void device_transfer(bool write, uint64_t more_ns)
{
    uint64_t page_ns = write ? device->write_page_ns : device->read_page_ns;
    uint64_t now_ns = sys_now_ns(), before_ns = free_at_ns, done_ns;

    do
        done_ns = max_u64(now_ns, before_ns) + page_ns;
    while (!atomic_compare_exchange_weak(&free_at_ns, &before_ns, done_ns));
    while (sys_now_ns() + device->local_page_ns < done_ns + more_ns)
        continue;
}
