/* tier estimate: what the default settings would save on a process that runs without libtier. */
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "cli/cli.h"
#include "cli/idle.h"
#include "cli/preload.h"
#include "engine/probe.h"
#include "os/sys.h"
#include "settings/parse.h"
#include "settings/parse_tiers.h"

#define DEFAULT_WINDOW_NS (10 * NS_PER_S)

#define SAMPLE_PAGES 4096
#define TRAINING_SHARE 4 /* one sample in this many trains the dictionary, and is not measured */

/* What libtier itself needs: threads, codec contexts and dictionaries; and state for each page. */
#define FIXED_OVERHEAD_BYTES (4 * MIB)
#define HEAP_BYTES_PER_METADATA_BYTE 200

/* The CPU time that a miss costs in all, with the eviction that follows it, across machines. */
#define CHEAP_MISS_S 40e-6
#define DEAR_MISS_S 120e-6

/* Without userfaultfd it costs this many times as much. */
#define SIGSEGV_FACTOR 2.0

/* The share of vm.max_map_count that hidden runs may take, at two mappings each. */
#define RUNS_PER_MAPPING 0.3

/* A range no wider than this share of RSS is given as one figure. */
#define NARROW_RANGE 0.1

/* How the line of maps begins for the first part of a Go heap. */
#define GO_HEAP "c000000000-c0"

/* For sys_stat_field(). */
#define STAT_CHILDRENS_TIME_FIELD 14

struct compression {
    uint64_t pages, filled_pages, refused_pages;
    uint64_t stored_bytes; /* refused pages count in full */
};

static void train(const char *pages, size_t count)
{
    size_t page_bytes = sys_page_bytes();
    char *chosen = cli_resize(NULL, count / TRAINING_SHARE, page_bytes);
    struct store_dictionary *dictionary;
    size_t chosen_count = 0;

    for (size_t i = TRAINING_SHARE - 1; i < count; i += TRAINING_SHARE) {
        uint64_t word;

        if (!store_page_is_filled(pages + i * page_bytes, &word))
            memcpy(chosen + chosen_count++ * page_bytes, pages + i * page_bytes, page_bytes);
    }
    dictionary = store_train(chosen, chosen_count);
    if (dictionary)
        store_adopt(dictionary);
    free(chosen);
}

static struct compression compress(const struct store_spec *spec, const char *pages, size_t count)
{
    struct compression result = {0};
    size_t page_bytes = sys_page_bytes();
    struct store *store;

    train(pages, count);
    store = store_create(spec);
    for (size_t i = 0; i < count; i++) {
        const char *page = pages + i * page_bytes;
        uint64_t handle;
        int error;

        if (i % TRAINING_SHARE == TRAINING_SHARE - 1)
            continue;
        result.pages++;
        if (store_page_is_filled(page, &handle)) {
            result.filled_pages++;
            continue;
        }
        error = store ? store_put(store, page, &handle) : -ENOMEM;
        if (error && error != -E2BIG)
            cli_exit(EXIT_FAILURE, "cannot compress the sample: %s", strerror(-error));
        result.refused_pages += error != 0;
        result.stored_bytes += error ? page_bytes : store_object_bytes(store, handle);
    }
    if (store)
        store_destroy(store);
    return result;
}

struct estimate {
    const struct process *process;
    uint64_t window_ns;
    struct idle_memory memory;
    struct compression sample;
    const char *tier_name;
    bool by_sigsegv;
    double most_runs; /* of hidden pages */
    uint64_t least_saved_bytes, most_saved_bytes;
    char note[384]; /* why the saving may be less than the idle memory suggests */
};

static uint64_t sample_bytes(const struct estimate *estimate)
{
    return estimate->sample.pages * sys_page_bytes();
}

static uint64_t saved_by_hiding(const struct estimate *estimate, double pages)
{
    uint64_t whole = sample_bytes(estimate);
    double runs =
        fmin(pages, (double)estimate->memory.heap_bytes / (double)sys_page_bytes() - pages);
    double freed = whole ? 1 - (double)estimate->sample.stored_bytes / (double)whole : 0;

    /* If the pages in use are scattered, the longest so many runs between them hold this share. */
    if (runs > estimate->most_runs)
        pages *= estimate->most_runs / runs * (1 - log(estimate->most_runs / runs));
    return excess_u64((uint64_t)(pages * (double)sys_page_bytes() * freed),
                      FIXED_OVERHEAD_BYTES +
                          estimate->memory.heap_bytes / HEAP_BYTES_PER_METADATA_BYTE);
}

static bool is_wide(const struct estimate *estimate)
{
    return (double)(estimate->most_saved_bytes - estimate->least_saved_bytes) >
           NARROW_RANGE * (double)estimate->memory.rss_bytes;
}

static bool has_collector(const struct process *process)
{
    static const char *const runtimes[] = {"/node\n", "/libnode.so", "/deno\n", "/libjvm.so",
                                           "/libcoreclr.so"};

    for (size_t i = 0; i < ARRAY_SIZE(runtimes); i++)
        if (process_has_mapped(process, runtimes[i]) > 0)
            return true;
    return false;
}

/* A filter is taken to deny userfaultfd, as those of containers do. */
static void find_mechanism(struct estimate *estimate)
{
    const struct process *process = estimate->process;
    struct probe probe;
    char limit[32];

    probe_kernel(&probe);
    estimate->by_sigsegv = probe.uffd_user_error || process->is_filtered;
    estimate->most_runs = INFINITY;
    if (estimate->by_sigsegv && !probe.guards &&
        sys_read_file("/proc/sys/vm/max_map_count", limit, sizeof(limit)) > 0)
        estimate->most_runs = RUNS_PER_MAPPING * strtod(limit, NULL);
}

/* Whether children that it has waited for have used a second of CPU time. */
static bool has_busy_children(const struct process *process)
{
    FILE *file = process_open(process, process->live_tid, "stat", "re");
    char text[1024] = "";
    const char *ticks;

    if (file && !fgets(text, sizeof(text), file))
        text[0] = '\0';
    if (file)
        (void)fclose(file);
    ticks = sys_stat_field(text, STAT_CHILDRENS_TIME_FIELD);
    return ticks && strtol(ticks, NULL, 10) >= sysconf(_SC_CLK_TCK);
}

static bool may_take_snapshots(const struct process *process)
{
    return strcmp(process->name, "redis-server") == 0 ||
           strcmp(process->name, "valkey-server") == 0;
}

/* Lowers the range for what the accessed bits cannot show. */
static void allow_for_the_program(struct estimate *estimate)
{
    struct text note = text_over(estimate->note, sizeof(estimate->note));
    const struct idle_memory *memory = &estimate->memory;
    char *program = process_program(estimate->process);
    const char *obstacle = preload_obstacle(program);

    free(program);
    if (obstacle) {
        estimate->least_saved_bytes = estimate->most_saved_bytes = 0;
        text_add(&note, "The program %s, so libtier cannot be preloaded.", obstacle);
    } else if (process_has_mapped(estimate->process, GO_HEAP) > 0) {
        estimate->least_saved_bytes = 0;
        text_add(&note, "A Go heap is tiered only with cgo and the uffd engine, and its garbage "
                        "collector visits it.");
    } else if (has_collector(estimate->process)) {
        estimate->least_saved_bytes = 0;
        text_add(&note, "A full garbage collection brings back the pages that it visits, so the "
                        "saving depends on how often they come.");
    } else if (may_take_snapshots(estimate->process) && has_busy_children(estimate->process)) {
        estimate->least_saved_bytes = 0;
        text_add(&note, "The server takes snapshots, and each reads every value. With one a minute "
                        "much less is saved, and with small values nothing.");
    } else if (memory->heap_bytes < memory->rss_bytes / 2) {
        text_add(&note, "Most of the memory is of kinds that libtier does not manage, such as "
                        "code, static data, and shared or locked memory.");
    } else if (memory->huge_bytes > memory->heap_bytes / 10) {
        text_add(&note,
                 "%s is in huge pages, where one touch marks 2 MiB as used: more may be idle.",
                 figure_bytes(memory->huge_bytes).text);
    } else if (is_wide(estimate)) {
        text_add(&note, "The memory is in use, so the saving depends on what a miss costs here and "
                        "on how well the rarely used pages are found.");
    }
    if (may_take_snapshots(estimate->process) && !has_busy_children(estimate->process))
        text_add(&note, "%sFrequent snapshots would lower the saving.", note.length ? " " : "");
    if (estimate->by_sigsegv)
        text_add(&note, "%sThe figures are for the sigsegv mechanism%s.", note.length ? " " : "",
                 isinf(estimate->most_runs) ? "" : ", within vm.max_map_count");
}

static void print_saving(const struct estimate *estimate)
{
    uint64_t rss = estimate->memory.rss_bytes;
    uint64_t least = estimate->least_saved_bytes;
    uint64_t most = estimate->most_saved_bytes;
    uint64_t middle = (least + most) / 2;

    if (is_wide(estimate))
        printf("saving    %s to %s, leaving %s to %s resident\n", figure_percent(least, rss).text,
               figure_percent(most, rss).text, figure_bytes(rss - most).text,
               figure_bytes(rss - least).text);
    else
        printf("saving    %s (%s), leaving about %s resident\n", figure_percent(middle, rss).text,
               figure_bytes(middle).text, figure_bytes(rss - middle).text);
}

static void print_table(const struct estimate *estimate)
{
    const struct idle_memory *memory = &estimate->memory;
    const struct compression *sample = &estimate->sample;

    printf("process   %d (%s)\n", estimate->process->pid, estimate->process->name);
    printf("resident  %s, of which %s could be tiered\n", figure_bytes(memory->rss_bytes).text,
           figure_bytes(memory->heap_bytes).text);
    printf("idle      %s of that (%s) was not touched in %s\n",
           figure_percent(memory->idle_bytes, memory->heap_bytes).text,
           figure_bytes(memory->idle_bytes).text, figure_time(estimate->window_ns).text);
    if (sample->pages)
        printf("ratio     %s in %s (of the sample, %s same-filled, %s incompressible)\n",
               figure_ratio(sample_bytes(estimate), sample->stored_bytes).text, estimate->tier_name,
               figure_percent(sample->filled_pages, sample->pages).text,
               figure_percent(sample->refused_pages, sample->pages).text);
    print_saving(estimate);
    if (*estimate->note) {
        putchar('\n');
        cli_print_wrapped(estimate->note, 0);
    }
}

static void print_json(const struct estimate *estimate)
{
    const struct {
        const char *name;
        uint64_t value;
    } numbers[] = {
        {"window_ns", estimate->window_ns},
        {"rss_bytes", estimate->memory.rss_bytes},
        {"heap_bytes", estimate->memory.heap_bytes},
        {"idle_bytes", estimate->memory.idle_bytes},
        {"sample_bytes", sample_bytes(estimate)},
        {"sample_stored_bytes", estimate->sample.stored_bytes},
        {"least_saved_bytes", estimate->least_saved_bytes},
        {"most_saved_bytes", estimate->most_saved_bytes},
    };

    printf("{\n  \"pid\": %d", estimate->process->pid);
    cli_print_quoted(",\n  \"process\": ", estimate->process->name);
    for (size_t i = 0; i < ARRAY_SIZE(numbers); i++)
        printf(",\n  \"%s\": %" PRIu64, numbers[i].name, numbers[i].value);
    cli_print_quoted(",\n  \"note\": ", estimate->note);
    printf("\n}\n");
}

static uint64_t read_window(const char *typed)
{
    char tidy[VALUE_BYTES];
    const char *cause = parse_tidy(typed, tidy, sizeof(tidy));
    uint64_t ns = 0;

    if (!cause)
        cause = parse_duration(tidy, &ns);
    if (cause || !ns)
        cli_exit(EXIT_USAGE, "--window \"%s\": %s; expected a time such as 30s or 5min", typed,
                 cause ? cause : "it is zero");
    return ns;
}

static void estimate_and_print(const struct process *process, uint64_t window_ns, bool json)
{
    struct estimate estimate = {.process = process, .window_ns = window_ns};
    const struct idle_curve *curve = &estimate.memory.curve;
    char *pages = cli_resize(NULL, SAMPLE_PAGES, sys_page_bytes());
    const struct tier_spec *last;
    struct settings settings;
    double budget_s;

    settings_default(&settings);
    parse_tiers_default(&(struct topology){.nodes = 1, .cpu_nodes = 1}, &settings);
    last = &settings.tiers[settings.tier_count - 1];
    if (isatty(STDERR_FILENO))
        cli_warn("watching process %d for %s", process->pid, figure_time(window_ns).text);
    /* Reading a page marks it as used, so the sample comes second. */
    idle_watch(process, window_ns, &estimate.memory);
    estimate.sample =
        compress(&last->store, pages, idle_sample(process, &estimate.memory, pages, SAMPLE_PAGES));
    estimate.tier_name = last->name;
    find_mechanism(&estimate);
    budget_s = settings.slowdown / (estimate.by_sigsegv ? SIGSEGV_FACTOR : 1);
    estimate.least_saved_bytes =
        saved_by_hiding(&estimate, misses_least_hidden(curve, budget_s / DEAR_MISS_S));
    estimate.most_saved_bytes =
        saved_by_hiding(&estimate, misses_most_hidden(curve, budget_s / CHEAP_MISS_S));
    allow_for_the_program(&estimate);
    if (json)
        print_json(&estimate);
    else
        print_table(&estimate);
    free(estimate.memory.areas);
    free(pages);
}

int command_estimate(char **arguments)
{
    uint64_t window_ns = DEFAULT_WINDOW_NS;
    const char *pid = NULL;
    struct process process;
    bool json = false;

    for (; *arguments; arguments++) {
        const char *window = cli_option_value(&arguments, "window");

        if (window)
            window_ns = read_window(window);
        else if (strcmp(*arguments, "--json") == 0)
            json = true;
        else if (pid || **arguments == '-')
            cli_no_more(*arguments);
        else
            pid = *arguments;
    }
    if (json)
        cli_use_utf8();
    process_require(pid, &process);
    if (process.control_tid || process_has_library(&process) > 0)
        cli_exit(EXIT_FAILURE, "process %d (%s) has libtier already; tier stat shows its saving",
                 process.pid, process.name);
    /* Another program's data is about to be in our memory: keep it out of core dumps. */
    prctl(PR_SET_DUMPABLE, 0);
    estimate_and_print(&process, window_ns, json);
    return EXIT_SUCCESS;
}
