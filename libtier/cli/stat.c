/* tier stat: a table, JSON or Prometheus's text format. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "cli/cli.h"
#include "cli/client.h"
#include "control/summary.h"

static void print_table(const struct process *process, const struct status *status)
{
    char buffer[STATUS_TEXT_BYTES];
    struct text text = text_over(buffer, sizeof(buffer));

    summary_write(status, &text);
    printf("process   %d (%s)\n%s", process->pid, process->name, buffer);
}

static void print_json(const struct process *process, const struct status *status)
{
    const struct counter *counter;

    printf("{\n  \"pid\": %d", process->pid);
    cli_print_quoted(",\n  \"process\": ", process->name);
    cli_print_quoted(",\n  \"state\": ", status->state);
    cli_print_quoted(",\n  \"engine\": ", status->engine);
    cli_print_quoted(",\n  \"mechanism\": ", status->mechanism);
    cli_print_quoted(",\n  \"policy\": ", status->policy);
    cli_print_quoted(",\n  \"choice\": ", status->choice);
    if (status->cause)
        cli_print_quoted(",\n  \"cause\": ", status->cause);
    for (unsigned i = 0; (counter = counter_at(i)); i++)
        printf(",\n  \"%s\": %" PRIu64, counter->name, counter_read(counter, status));
    printf(",\n  \"tiers\": [");
    for (unsigned tier = 0; tier < status->tier_count; tier++) {
        printf("%s\n    {", tier ? "," : "");
        cli_print_quoted("\"name\": ", status->tiers[tier].name);
        for (unsigned i = 0; (counter = tier_counter_at(i)); i++)
            printf(", \"%s\": %" PRIu64, counter->name,
                   counter_read(counter, &status->tiers[tier]));
        putchar('}');
    }
    printf("\n  ]\n}\n");
}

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

static void begin_sample(const struct metric *metric, const struct process *process)
{
    printf("%s{pid=\"%d\"", metric->name, process->pid);
    cli_print_quoted(",process=", process->name);
}

static void end_sample(const struct metric *metric, uint64_t value)
{
    if (metric->is_time)
        printf("} %" PRIu64 ".%09" PRIu64 "\n", value / NS_PER_S, value % NS_PER_S);
    else
        printf("} %" PRIu64 "\n", value);
}

static void print_prometheus(const struct process *process, const struct status *status)
{
    const struct counter *counter;
    struct metric metric =
        begin_metric("libtier_", &(struct counter){.name = "info", .help = "How libtier is set."});

    begin_sample(&metric, process);
    cli_print_quoted(",state=", status->state);
    cli_print_quoted(",engine=", status->engine);
    cli_print_quoted(",policy=", status->policy);
    cli_print_quoted(",choice=", status->choice);
    end_sample(&metric, 1);
    for (unsigned i = 0; (counter = counter_at(i)); i++) {
        metric = begin_metric("libtier_", counter);
        begin_sample(&metric, process);
        end_sample(&metric, counter_read(counter, status));
    }
    for (unsigned i = 0; (counter = tier_counter_at(i)); i++) {
        metric = begin_metric("libtier_tier_", counter);
        for (unsigned tier = 0; tier < status->tier_count; tier++) {
            begin_sample(&metric, process);
            printf(",tier=\"%u\"", tier);
            cli_print_quoted(",name=", status->tiers[tier].name);
            end_sample(&metric, counter_read(counter, &status->tiers[tier]));
        }
    }
}

int command_stat(char **arguments)
{
    void (*print)(const struct process *, const struct status *) = print_table;
    const char *pid = NULL;
    struct process process;
    struct status status;
    struct reply reply;

    for (; *arguments; arguments++) {
        bool json = strcmp(*arguments, "--json") == 0;

        if (json || strcmp(*arguments, "--prometheus") == 0) {
            if (print != print_table)
                cli_usage("give only one of --json and --prometheus");
            print = json ? print_json : print_prometheus;
        } else if (pid || **arguments == '-') {
            cli_no_more(*arguments);
        } else {
            pid = *arguments;
        }
    }
    if (print != print_table)
        cli_use_utf8();
    process_require(pid, &process);
    client_check(&process, client_status(&process, CLIENT_PATIENCE_MS, &reply, &status), &reply);
    print(&process, &status);
    return EXIT_SUCCESS;
}
