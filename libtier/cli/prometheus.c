#include "cli/prometheus.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "cli/cli.h"
#include "cli/fleet.h"
#include "control/summary.h"

struct subject {
    const struct process *process;
    const struct status *status;
    bool by_pid;
    char unit[128];  /* its systemd service, if any */
    unsigned number; /* among those with the same name and unit */
};

struct metric {
    char name[96];
    bool is_time;
};

/* Prometheus wants times in seconds, and _total after what only grows. */
static struct metric begin_metric(const char *prefix, const struct counter *counter)
{
    const char *unit = strrchr(counter->name, '_');
    struct metric metric = {.is_time = unit && strcmp(unit, "_ns") == 0};
    int stem = (int)(metric.is_time ? (size_t)(unit - counter->name) : strlen(counter->name));

    snprintf(metric.name, sizeof(metric.name), "%s%.*s%s%s", prefix, stem, counter->name,
             metric.is_time ? "_seconds" : "", counter->cumulative ? "_total" : "");
    printf("# HELP %s %s\n# TYPE %s %s\n", metric.name, counter->help, metric.name,
           counter->cumulative ? "counter" : "gauge");
    return metric;
}

static void begin_sample(const struct metric *metric, const struct subject *subject)
{
    printf("%s{", metric->name);
    if (subject->by_pid) {
        printf("pid=\"%d\"", subject->process->pid);
    } else {
        printf("number=\"%u\"", subject->number);
        cli_print_quoted(",unit=", subject->unit);
    }
    cli_print_quoted(",process=", subject->process->name);
}

static void end_sample(const struct metric *metric, uint64_t value)
{
    if (metric->is_time)
        printf("} %" PRIu64 ".%09" PRIu64 "\n", value / NS_PER_S, value % NS_PER_S);
    else
        printf("} %" PRIu64 "\n", value);
}

static void label_info(const struct status *status)
{
    cli_print_quoted(",state=", status->state);
    cli_print_quoted(",engine=", status->engine);
    cli_print_quoted(",policy=", status->policy);
    cli_print_quoted(",choice=", status->choice);
}

static void label_build(const struct status *status)
{
    cli_print_quoted(",version=", status->version ? status->version : "");
    cli_print_quoted(",mechanism=", status->mechanism);
}

static void label_limit(const struct status *status)
{
    cli_print_quoted(",limit=", summary_limit_word(status));
}

static void print_words(const struct subject *first, const struct subject *end)
{
    static const struct {
        struct counter counter;
        void (*label)(const struct status *status);
    } kinds[] = {
        {{.name = "info", .help = "How libtier is set."}, label_info},
        {{.name = "build_info", .help = "Which libtier runs, and how it hides pages."},
         label_build},
        {{.name = "limit_info", .help = "What keeps libtier from saving more."}, label_limit},
    };

    for (size_t kind = 0; kind < ARRAY_SIZE(kinds); kind++) {
        struct metric metric = begin_metric("libtier_", &kinds[kind].counter);

        for (const struct subject *subject = first; subject < end; subject++) {
            begin_sample(&metric, subject);
            kinds[kind].label(subject->status);
            end_sample(&metric, 1);
        }
    }
}

/* The format wants all samples of a metric together. */
static void print(const struct subject *first, const struct subject *end)
{
    const struct counter *counter;

    print_words(first, end);
    for (unsigned i = 0; (counter = counter_at(i)); i++) {
        struct metric metric = begin_metric("libtier_", counter);

        for (const struct subject *subject = first; subject < end; subject++) {
            begin_sample(&metric, subject);
            end_sample(&metric, counter_read(counter, subject->status));
        }
    }
    for (unsigned i = 0; (counter = tier_counter_at(i)); i++) {
        struct metric metric = begin_metric("libtier_tier_", counter);

        for (const struct subject *subject = first; subject < end; subject++) {
            for (unsigned tier = 0; tier < subject->status->tier_count; tier++) {
                begin_sample(&metric, subject);
                printf(",tier=\"%u\"", tier);
                cli_print_quoted(",name=", subject->status->tiers[tier].name);
                end_sample(&metric, counter_read(counter, &subject->status->tiers[tier]));
            }
        }
    }
}

void prometheus_print_one(const struct process *process, const struct status *status)
{
    const struct subject subject = {process, status, .by_pid = true};

    print(&subject, &subject + 1);
}

static void find_unit(struct subject *subject)
{
    FILE *file = process_open(subject->process, subject->process->live_tid, "cgroup", "re");
    char line[512];

    while (file && fgets(line, sizeof(line), file)) {
        const char *name = strrchr(line, '/');

        if (name && strstr(name, ".service\n"))
            snprintf(subject->unit, sizeof(subject->unit), "%.*s", (int)strcspn(name + 1, "\n"),
                     name + 1);
    }
    if (file)
        (void)fclose(file);
    cli_make_printable(subject->unit);
}

void prometheus_print_all(void)
{
    struct member *fleet = fleet_list();
    struct subject *subjects = cli_resize(NULL, 1, sizeof(*subjects));
    size_t count = 0;

    for (const struct member *member = fleet; member; member = member->next) {
        struct subject subject = {.process = &member->process, .status = &member->status};

        if (member_is_young_child(member))
            continue;
        find_unit(&subject);
        for (size_t other = 0; other < count; other++)
            subject.number += strcmp(subjects[other].process->name, subject.process->name) == 0 &&
                              strcmp(subjects[other].unit, subject.unit) == 0;
        subjects = cli_resize(subjects, count + 1, sizeof(*subjects));
        subjects[count++] = subject;
    }
    print(subjects, subjects + count);
    free(subjects);
    fleet_free(fleet);
}
