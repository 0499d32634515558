#include "os/sys.h"

#include <elf.h>
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <time.h>
#include <unistd.h>

#include "arch/cpu.h"
#include "os/sandbox.h"

typedef int clock_reader(clockid_t clock, struct timespec *now);

/* Never libc's clock_gettime, which a library such as libfaketime may replace and hold still. */
static clock_reader *_Atomic read_clock;

/* Weak, so that tests/faults can stand in for it, even where the caller is in this file. */
__attribute__((weak)) long sys_call_certain(long number, long a, long b, long c, long d, long e,
                                            long f)
{
    if (sandbox_kills(number, (const long[]){a, b, c, d, e, f}))
        return -EPERM;
    return cpu_system_call(number, a, b, c, d, e, f);
}

long sys_call(long number, long a, long b, long c, long d, long e, long f)
{
    return sys_call_certain(number, a, b, c, d, e, f);
}

long sys_poll(struct pollfd *files, size_t count, long timeout_ms)
{
#ifdef SYS_poll
    return sys(SYS_poll, files, count, timeout_ms);
#else
    struct timespec timeout = {timeout_ms / 1000, timeout_ms % 1000 * (long)NS_PER_MS};

    return sys(SYS_ppoll, files, count, timeout_ms < 0 ? NULL : &timeout);
#endif
}

size_t sys_page_bytes(void)
{
    return (size_t)getpagesize();
}

static uint64_t ns_of(struct timespec time)
{
    return (uint64_t)time.tv_sec * NS_PER_S + (uint64_t)time.tv_nsec;
}

static int read_clock_in_kernel(clockid_t clock, struct timespec *now)
{
    return (int)sys_certain(SYS_clock_gettime, clock, now);
}

/* The vDSO is mapped whole, with its section headers. dlsym could not be used in a fault. */
static void *find_in_vdso(const char *name)
{
    int saved_errno = errno;
    const char *base = (const char *)getauxval(AT_SYSINFO_EHDR);
    const Elf64_Ehdr *header = (const Elf64_Ehdr *)base;

    errno = saved_errno;
    for (unsigned index = 0; base && index < header->e_shnum; index++) {
        const Elf64_Shdr *sections = (const Elf64_Shdr *)(base + header->e_shoff);
        const Elf64_Shdr *table = &sections[index];
        const Elf64_Sym *symbol = (const Elf64_Sym *)(base + table->sh_offset);

        if (table->sh_type != SHT_DYNSYM)
            continue;
        for (size_t left = table->sh_size / sizeof(*symbol); left > 0; left--, symbol++) {
            const Elf64_Shdr *code = &sections[symbol->st_shndx];

            if (strcmp(base + sections[table->sh_link].sh_offset + symbol->st_name, name) == 0)
                return (void *)(base + code->sh_offset + (symbol->st_value - code->sh_addr));
        }
    }
    return NULL;
}

static uint64_t clock_ns(clockid_t clock)
{
    clock_reader *reader = atomic_load_explicit(&read_clock, memory_order_relaxed);
    struct timespec now = {0};

    if (!reader) {
        clock_reader *found = (clock_reader *)find_in_vdso(CPU_VDSO_CLOCK);

        atomic_compare_exchange_strong(&read_clock, &reader, found ? found : read_clock_in_kernel);
        reader = read_clock;
    }
    reader(clock, &now);
    return ns_of(now);
}

uint64_t sys_now_ns(void)
{
    return clock_ns(CLOCK_MONOTONIC);
}

uint64_t sys_wall_clock_ns(void)
{
    return clock_ns(CLOCK_REALTIME);
}

void sys_avoid_cycle_counter(void)
{
    read_clock = read_clock_in_kernel;
}

uint64_t sys_cpu_ns(clockid_t clock)
{
    struct timespec used = {0};

    sys_certain(SYS_clock_gettime, clock, &used);
    return ns_of(used);
}

uint64_t sys_thread_cpu_ns(void)
{
    return sys_cpu_ns(CLOCK_THREAD_CPUTIME_ID);
}

uint64_t sys_process_cpu_ns(void)
{
    return sys_cpu_ns(CLOCK_PROCESS_CPUTIME_ID);
}

uint64_t sys_field(const char *text, const char *key)
{
    const char *found = strstr(text, key);

    return found ? strtoull(found + strlen(key), NULL, 10) : 0;
}

const char *sys_stat_field(const char *text, unsigned number)
{
    const char *field = strrchr(text, ')');

    for (; field && number > 0; number--)
        field = strchr(field + 1, ' ');
    return field ? field + 1 : NULL;
}

long sys_read_file(const char *path, char *text, size_t capacity)
{
    long fd = sys(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
    size_t length = 0;
    long got = 0;

    text[0] = '\0';
    if (fd < 0)
        return fd;
    while (length + 1 < capacity &&
           (got = sys(SYS_read, fd, text + length, capacity - 1 - length)) > 0)
        length += (size_t)got;
    sys_certain(SYS_close, fd);
    text[length] = '\0';
    return got < 0 ? got : (long)length;
}

const char *sys_error_text(long error)
{
    const char *text = strerrordesc_np((int)(error < 0 ? -error : error));

    return text ? text : "unknown error";
}
