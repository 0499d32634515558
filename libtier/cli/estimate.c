/* tier estimate: what the default settings would save on a process that runs without libtier. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "cli/cli.h"
#include "cli/idle.h"
#include "os/sys.h"
#include "settings/parse.h"
#include "settings/parse_tiers.h"

/* About as long as the default policy lets a page idle. */
#define DEFAULT_WINDOW_NS (10 * NS_PER_S)

#define SAMPLE_PAGES 4096
#define TRAINING_SHARE 4 /* one sample in this many trains the dictionary, and is not measured */

/* What libtier itself needs: threads, codec contexts and dictionaries; and state for each page. */
#define FIXED_OVERHEAD_BYTES (4 * MIB)
#define HEAP_BYTES_PER_METADATA_BYTE 200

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

static void print_estimate(const struct idle_survey *survey, const struct compression *sample,
                           const char *tier_name, uint64_t window_ns)
{
    uint64_t sample_bytes = sample->pages * sys_page_bytes();
    double kept = sample_bytes ? (double)sample->stored_bytes / (double)sample_bytes : 1;
    uint64_t saved_bytes =
        excess_u64((uint64_t)((double)survey->idle_bytes * (1 - kept)),
                   FIXED_OVERHEAD_BYTES + survey->heap_bytes / HEAP_BYTES_PER_METADATA_BYTE);

    printf("resident  %s, of which %s could be tiered\n", figure_bytes(survey->rss_bytes).text,
           figure_bytes(survey->heap_bytes).text);
    printf("idle      %s of that (%s) was not touched in %s\n",
           figure_percent(survey->idle_bytes, survey->heap_bytes).text,
           figure_bytes(survey->idle_bytes).text, figure_time(window_ns).text);
    if (sample->pages)
        printf("ratio     %s in %s (of the sample, %s same-filled, %s incompressible)\n",
               figure_ratio(sample_bytes, sample->stored_bytes).text, tier_name,
               figure_percent(sample->filled_pages, sample->pages).text,
               figure_percent(sample->refused_pages, sample->pages).text);
    printf("saving    %s (%s), leaving about %s resident\n",
           figure_percent(saved_bytes, survey->rss_bytes).text, figure_bytes(saved_bytes).text,
           figure_bytes(survey->rss_bytes - saved_bytes).text);
    if (survey->huge_bytes > survey->heap_bytes / 10)
        printf("\n%s is in huge pages, where one touch marks 2 MiB as used: more may be idle.\n",
               figure_bytes(survey->huge_bytes).text);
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

static void estimate(const struct process *process, uint64_t window_ns)
{
    char *pages = cli_resize(NULL, SAMPLE_PAGES, sys_page_bytes());
    const struct tier_spec *last;
    struct compression sample;
    struct settings settings;
    struct idle_survey survey;

    parse_tiers_default(&(struct topology){.nodes = 1, .cpu_nodes = 1}, &settings);
    last = &settings.tiers[settings.tier_count - 1];
    if (isatty(STDERR_FILENO))
        cli_warn("watching process %d for %s", process->pid, figure_time(window_ns).text);
    /* Reading a page marks it as used, so the sample comes second. */
    idle_watch(process, window_ns, &survey);
    sample = compress(&last->store, pages, idle_sample(process, &survey, pages, SAMPLE_PAGES));
    printf("process   %d (%s)\n", process->pid, process->name);
    print_estimate(&survey, &sample, last->name, window_ns);
    free(survey.areas);
    free(pages);
}

int command_estimate(char **arguments)
{
    uint64_t window_ns = DEFAULT_WINDOW_NS;
    const char *pid = NULL;
    struct process process;

    for (; *arguments; arguments++) {
        const char *window = cli_option_value(&arguments, "window");

        if (window)
            window_ns = read_window(window);
        else if (pid || **arguments == '-')
            cli_no_more(*arguments);
        else
            pid = *arguments;
    }
    process_require(pid, &process);
    if (process.control_tid || process_has_library(&process) > 0)
        cli_exit(EXIT_FAILURE, "process %d (%s) has libtier already; tier stat shows its saving",
                 process.pid, process.name);
    /* Another program's data is about to be in our memory: keep it out of core dumps. */
    prctl(PR_SET_DUMPABLE, 0);
    estimate(&process, window_ns);
    return EXIT_SUCCESS;
}
