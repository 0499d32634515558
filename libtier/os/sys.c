#include "os/sys.h"
#include "arch/cpu.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

long sys_call_certain(long number, long a, long b, long c, long d, long e, long f)
{
    return cpu_system_call(number, a, b, c, d, e, f);
}

long sys_call(long number, long a, long b, long c, long d, long e, long f)
{
    return sys_call_certain(number, a, b, c, d, e, f);
}

size_t sys_page_bytes(void)
{
    return (size_t)getpagesize();
}

static uint64_t ns_of(struct timespec time)
{
    return (uint64_t)time.tv_sec * NS_PER_S + (uint64_t)time.tv_nsec;
}

uint64_t sys_now_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return ns_of(now);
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
