#include "cli/idle.h"

#include <errno.h>
#include <limits.h>
#include <math.h>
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
#define USED_PAGES_PER_IDLE 32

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

/* What tells the process's heap from its other anonymous memory. */
struct layout {
    char program[PATH_MAX];
    uintptr_t program_end; /* of the last mapping of that file so far */
};

/* "START-END PERMISSIONS OFFSET DEVICE INODE NAME" */
static void read_heading(char *line, struct layout *layout, struct mapping *mapping)
{
    const char *name;

    *mapping = (struct mapping){0};
    line[strcspn(line, "\n")] = '\0';
    mapping->area.start = strtoull(line, &line, 16);
    mapping->area.end = strtoull(line + 1, &line, 16);
    name = line + strcspn(line, "/[");
    if (strncmp(line, " rw-p", strlen(" rw-p")) != 0)
        mapping->eligible = false;
    else if (strcmp(name, "[heap]") == 0)
        mapping->eligible = true;
    else if (!*name) /* the program's zero-filled variables follow its file */
        mapping->eligible = mapping->area.start != layout->program_end;
    else
        mapping->eligible = strncmp(name, "[anon:", strlen("[anon:")) == 0;
    if (*name && strcmp(name, layout->program) == 0)
        layout->program_end = mapping->area.end;
}

/* Locked, wiped in children, or sealed. */
static bool is_left_to_the_kernel(const char *flags)
{
    return strstr(flags, "lo ") || strstr(flags, "wf ") || strstr(flags, "sl ");
}

static void read_size(const char *line, const char *field, uint64_t *bytes)
{
    *bytes += strtoull(process_field(line, field), NULL, 10) * KIB;
}

static void add_mapping(struct idle_memory *memory, const struct mapping *mapping)
{
    struct idle_area area = mapping->area;

    memory->rss_bytes += mapping->rss_bytes;
    if (!mapping->eligible || !mapping->rss_bytes)
        return;
    area.present_bytes = mapping->rss_bytes;
    area.idle_bytes = excess_u64(mapping->rss_bytes, mapping->referenced_bytes);
    area.shared_by_fork = mapping->shared_bytes > 0;
    memory->heap_bytes += area.present_bytes;
    memory->idle_bytes += area.idle_bytes;
    memory->huge_bytes += mapping->huge_bytes;
    memory->areas = cli_resize(memory->areas, memory->area_count + 1, sizeof(area));
    memory->areas[memory->area_count++] = area;
}

static void read_smaps(FILE *smaps, struct layout *layout, struct idle_memory *memory)
{
    struct mapping mapping = {0};
    size_t capacity = 0;
    char *line = NULL;

    while (getline(&line, &capacity, smaps) > 0) {
        const char *flags = process_field(line, "VmFlags");

        if (line[strspn(line, "0123456789abcdef")] == '-')
            read_heading(line, layout, &mapping);
        read_size(line, "Rss", &mapping.rss_bytes);
        read_size(line, "Referenced", &mapping.referenced_bytes);
        read_size(line, "AnonHugePages", &mapping.huge_bytes);
        read_size(line, "Shared_Dirty", &mapping.shared_bytes);
        if (is_left_to_the_kernel(flags))
            mapping.eligible = false;
        if (*flags) /* the entry's last line */
            add_mapping(memory, &mapping);
    }
    free(line);
}

static void sleep_until(uint64_t ns)
{
    for (uint64_t left_ns; (left_ns = excess_u64(ns, sys_now_ns()));)
        nanosleep(&(struct timespec){(time_t)(left_ns / NS_PER_S), (long)(left_ns % NS_PER_S)},
                  NULL);
}

void idle_watch(const struct process *process, uint64_t window_ns, struct idle_memory *memory)
{
    /* Few, since each reading walks the process's page tables. */
    static const double window_shares[CURVE_POINTS] = {1.0 / 64, 1.0 / 16, 0.25, 0.5, 0.75, 1};
    /* Opened first: it stays with this address space, and a refusal comes before the wait. */
    FILE *smaps = open_file(process, "smaps", "re");
    FILE *clear = open_file(process, "clear_refs", "we");
    struct layout layout = {0};
    const double page_bytes = (double)sys_page_bytes();
    char *link = process_program(process);
    struct idle_curve curve;
    uint64_t began_ns;

    if (readlink(link, layout.program, sizeof(layout.program) - 1) < 0)
        *layout.program = '\0';
    free(link);
    /* 2 is anonymous memory only: the kernel's view of the page cache stays as it is. */
    if (fputs("2", clear) == EOF || fclose(clear) != 0)
        fail(process, "accessed bits");
    began_ns = sys_now_ns();
    *memory = (struct idle_memory){0};
    for (unsigned k = 0; k < CURVE_POINTS; k++) {
        sleep_until(began_ns + (uint64_t)(window_shares[k] * (double)window_ns));
        curve.seconds[k] = (double)(sys_now_ns() - began_ns) / NS_PER_S;
        *memory = (struct idle_memory){.areas = memory->areas};
        rewind(smaps);
        read_smaps(smaps, &layout, memory);
        curve.idle_pages[k] = (double)memory->idle_bytes / page_bytes;
    }
    fclose(smaps);
    if (!memory->rss_bytes)
        cli_exit(EXIT_FAILURE, "process %d (%s) has ended, or has no memory of its own",
                 process->pid, process->name);
    /* The heap may have grown or shrunk meanwhile. The last reading is the one that counts. */
    curve.pages = (double)memory->heap_bytes / page_bytes;
    for (unsigned k = CURVE_POINTS - 1; k-- > 0;)
        curve.idle_pages[k] = fmin(fmax(curve.idle_pages[k], curve.idle_pages[k + 1]), curve.pages);
    memory->curve = curve;
}

/* A page that was used may be hidden too, so an area with nothing idle still gets a few samples. */
static double sampling_weight(uint64_t present_bytes, uint64_t idle_bytes)
{
    return (double)idle_bytes + (double)present_bytes / USED_PAGES_PER_IDLE;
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
    const double idle_share =
        sampling_weight(area->present_bytes, area->idle_bytes) / (double)area->present_bytes;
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

size_t idle_sample(const struct process *process, const struct idle_memory *memory, char *pages,
                   size_t capacity)
{
    double idle_pages =
        sampling_weight(memory->heap_bytes, memory->idle_bytes) / (double)sys_page_bytes();
    struct sampler sampler = {
        .process = process,
        .pagemap = open_file(process, "pagemap", "re"),
        .pages = pages,
        .capacity = capacity,
        .stride = idle_pages > (double)capacity ? idle_pages / (double)capacity : 1,
    };

    plan_next(&sampler);
    for (size_t i = 0; i < memory->area_count; i++)
        sample_area(&sampler, &memory->areas[i]);
    fclose(sampler.pagemap);
    return sampler.count;
}
