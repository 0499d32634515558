#include "os/contention.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "os/sys.h"

#define SAMPLE_GAP_NS (2 * NS_PER_MS)

/* CPU time after which older samples have lost half of their weight. */
#define MEMORY_NS (100 * NS_PER_MS)

/*
 * A thread that is kept from its core soon stalls those that wait for its answers, and they do not
 * count as runnable. So the samples are taken to show only this much of the contention.
 */
#define SEEN_SHARE 0.5F

static struct {
    uint64_t cpus, cpu_ns, waited_ns;
    float share;
} contention;

/* The file is a list like "0-3,8-11". Gaps count as cores, which errs towards no contention. */
static uint64_t count_cpus(void)
{
    char text[256];
    long end = sys_read_file("/sys/devices/system/cpu/online", text, sizeof(text));

    if (end <= 0)
        return UINT64_MAX;
    while (end > 0 && !strchr(",-", text[end - 1]))
        end--;
    return strtoull(text + end, NULL, 10) + 1;
}

static uint64_t read_number(const char *path, unsigned spaces_before)
{
    char text[128];
    const char *field = sys_read_file(path, text, sizeof(text)) > 0 ? text : NULL;

    for (; field && spaces_before > 0; spaces_before--)
        field = strchr(field + 1, ' ');
    return field ? strtoull(field, NULL, 10) : 0;
}

/*
 * The machine may have more runnable threads than cores. Or it has cores to spare that the process
 * may not use, which shows as this thread's own wait for one.
 */
void contention_sample(void)
{
    uint64_t cpu_ns = sys_thread_cpu_ns();
    uint64_t worked_ns =
        cpu_ns - (contention.cpu_ns <= cpu_ns ? contention.cpu_ns : 0); /* or a new thread */
    uint64_t waited_ns;
    float share;

    if (worked_ns < SAMPLE_GAP_NS)
        return;
    if (!contention.cpus)
        contention.cpus = count_cpus();
    waited_ns = read_number("/proc/thread-self/schedstat", 1);
    share = read_number("/proc/loadavg", 3) > contention.cpus
                ? 1
                : fminf((float)excess_u64(waited_ns, contention.waited_ns) / (float)worked_ns, 1);
    contention.share +=
        (share - contention.share) * (float)worked_ns / ((float)worked_ns + MEMORY_NS);
    contention.cpu_ns = cpu_ns;
    contention.waited_ns = waited_ns;
}

float contention_share(void)
{
    return fminf(contention.share / SEEN_SHARE, 1);
}
