#include "cli/idle.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#include "cli/cli.h"
#include "os/sys.h"

#define PAGEMAP_PRESENT (UINT64_C(1) << 63)
#define PAGEMAP_EXCLUSIVE (UINT64_C(1) << 56)
#define PAGEMAP_BATCH 8192

static _Noreturn void fail(const struct process *process, const char *what)
{
    bool denied = errno == EACCES || errno == EPERM;

    cli_exit(EXIT_FAILURE, "process %d (%s): cannot read its %s: %s%s", process->pid, process->name,
             what, strerror(errno), denied ? "; try as root, with CAP_SYS_PTRACE" : "");
}

static FILE *open_file(const struct process *process, const char *file, const char *mode)
{
    FILE *stream = process_open(process, process->live_tid, file, mode);

    if (!stream)
        fail(process, file);
    return stream;
}

/* One entry of smaps. */
struct mapping {
    struct idle_area area;
    bool eligible;
    uint64_t rss_bytes, referenced_bytes, huge_bytes, shared_bytes;
};

/* "START-END PERMISSIONS OFFSET DEVICE INODE NAME" */
static void read_heading(char *line, struct mapping *mapping)
{
    const char *name;

    *mapping = (struct mapping){0};
    mapping->area.start = strtoull(line, &line, 16);
    mapping->area.end = strtoull(line + 1, &line, 16);
    name = line + strcspn(line, "/[");
    mapping->eligible = strncmp(line, " rw-p", strlen(" rw-p")) == 0 && *name != '/' &&
                        strncmp(name, "[stack", strlen("[stack")) != 0;
}

static void read_size(const char *line, const char *field, uint64_t *bytes)
{
    *bytes += strtoull(process_field(line, field), NULL, 10) * KIB;
}

static void add_mapping(struct idle_survey *survey, const struct mapping *mapping)
{
    struct idle_area area = mapping->area;

    survey->rss_bytes += mapping->rss_bytes;
    if (!mapping->eligible || !mapping->rss_bytes)
        return;
    area.present_bytes = mapping->rss_bytes;
    area.idle_bytes = excess_u64(mapping->rss_bytes, mapping->referenced_bytes);
    area.shared_by_fork = mapping->shared_bytes > 0;
    survey->heap_bytes += area.present_bytes;
    survey->idle_bytes += area.idle_bytes;
    survey->huge_bytes += mapping->huge_bytes;
    survey->areas = cli_resize(survey->areas, survey->area_count + 1, sizeof(area));
    survey->areas[survey->area_count++] = area;
}

static void read_smaps(FILE *smaps, struct idle_survey *survey)
{
    struct mapping mapping = {0};
    size_t capacity = 0;
    char *line = NULL;

    while (getline(&line, &capacity, smaps) > 0) {
        const char *flags = process_field(line, "VmFlags");

        if (line[strspn(line, "0123456789abcdef")] == '-')
            read_heading(line, &mapping);
        read_size(line, "Rss", &mapping.rss_bytes);
        read_size(line, "Referenced", &mapping.referenced_bytes);
        read_size(line, "AnonHugePages", &mapping.huge_bytes);
        read_size(line, "Shared_Dirty", &mapping.shared_bytes);
        if (strstr(flags, "lo "))
            mapping.eligible = false;
        if (*flags) /* the entry's last line */
            add_mapping(survey, &mapping);
    }
    free(line);
}

void idle_watch(const struct process *process, uint64_t window_ns, struct idle_survey *survey)
{
    /* Opened first: it stays with this address space, and a refusal comes before the wait. */
    FILE *smaps = open_file(process, "smaps", "re");
    FILE *clear = open_file(process, "clear_refs", "we");
    struct timespec left = {(time_t)(window_ns / NS_PER_S), (long)(window_ns % NS_PER_S)};

    /* 2 is anonymous memory only: the kernel's view of the page cache stays as it is. */
    if (fputs("2", clear) == EOF || fclose(clear) != 0)
        fail(process, "accessed bits");
    while (nanosleep(&left, &left) != 0)
        continue;
    *survey = (struct idle_survey){0};
    read_smaps(smaps, survey);
    fclose(smaps);
    if (!survey->rss_bytes)
        cli_exit(EXIT_FAILURE, "process %d (%s) has ended, or has no memory of its own",
                 process->pid, process->name);
}

struct sampler {
    const struct process *process;
    FILE *pagemap;
    char *pages;
    size_t count, capacity;
    double stride; /* idle pages for each sample */
    double seen;   /* idle pages so far */
    size_t strides;
    double due;
    unsigned short random[3];
};

/* One page from each stride, at random, so that no period in the heap's layout biases them. */
static void plan_next(struct sampler *sampler)
{
    sampler->due = ((double)sampler->strides++ + erand48(sampler->random)) * sampler->stride;
}

static void copy_page(struct sampler *sampler, uintptr_t address)
{
    size_t page_bytes = sys_page_bytes();
    struct iovec to = {sampler->pages + sampler->count * page_bytes, page_bytes};
    struct iovec from = {(void *)address, page_bytes};

    if (process_vm_readv(sampler->process->live_tid, &to, 1, &from, 1, 0) >= 0)
        sampler->count++;
    else if (errno != EFAULT) /* unmapped since */
        fail(sampler->process, "memory");
}

static void sample_area(struct sampler *sampler, const struct idle_area *area)
{
    const size_t page_bytes = sys_page_bytes();
    const double idle_share = (double)area->idle_bytes / (double)area->present_bytes;
    /* The zero page is present too, but takes no memory. It is never exclusive. */
    const uint64_t wanted = PAGEMAP_PRESENT | (area->shared_by_fork ? 0 : PAGEMAP_EXCLUSIVE);
    uint64_t pages_left = area->present_bytes / page_bytes;

    for (uintptr_t page = area->start / page_bytes; page < area->end / page_bytes && pages_left;) {
        uint64_t entries[PAGEMAP_BATCH];
        size_t count = min_u64(PAGEMAP_BATCH, area->end / page_bytes - page);
        ssize_t got = pread(fileno(sampler->pagemap), entries, count * sizeof(entries[0]),
                            (off_t)(page * sizeof(entries[0])));

        if (got <= 0)
            return;
        for (size_t i = 0; i < (size_t)got / sizeof(entries[0]) && pages_left; i++, page++) {
            if ((entries[i] & wanted) != wanted)
                continue;
            pages_left--;
            sampler->seen += idle_share;
            if (sampler->seen > sampler->due && sampler->count < sampler->capacity) {
                copy_page(sampler, page * page_bytes);
                plan_next(sampler);
            }
        }
    }
}

size_t idle_sample(const struct process *process, const struct idle_survey *survey, char *pages,
                   size_t capacity)
{
    double idle_pages = (double)survey->idle_bytes / (double)sys_page_bytes();
    struct sampler sampler = {
        .process = process,
        .pagemap = open_file(process, "pagemap", "re"),
        .pages = pages,
        .capacity = capacity,
        .stride = idle_pages > (double)capacity ? idle_pages / (double)capacity : 1,
    };

    plan_next(&sampler);
    for (size_t i = 0; i < survey->area_count; i++)
        if (survey->areas[i].idle_bytes)
            sample_area(&sampler, &survey->areas[i]);
    fclose(sampler.pagemap);
    return sampler.count;
}
