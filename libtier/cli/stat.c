/* tier stat: a table, JSON or Prometheus's text format. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "cli/cli.h"
#include "cli/client.h"
#include "cli/prometheus.h"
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
    cli_print_quoted(",\n  \"version\": ", status->version ? status->version : "");
    cli_print_quoted(",\n  \"limit\": ", summary_limit_word(status));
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
            print = json ? print_json : prometheus_print_one;
        } else if (pid || **arguments == '-') {
            cli_no_more(*arguments);
        } else {
            pid = *arguments;
        }
    }
    if (print != print_table)
        cli_use_utf8();
    if (print == prometheus_print_one && !pid) {
        prometheus_print_all();
        return EXIT_SUCCESS;
    }
    process_require(pid, &process);
    client_check(&process, client_status(&process, CLIENT_PATIENCE_MS, &reply, &status), &reply);
    print(&process, &status);
    return EXIT_SUCCESS;
}
