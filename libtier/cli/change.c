/* tier set, tier off and tier on. */
#include <stdlib.h>
#include <string.h>

#include "cli/cli.h"
#include "cli/client.h"

static void change(const struct process *process, const char *request)
{
    struct reply reply;

    /* A change may bring gigabytes back, so it has no deadline. First see that somebody is home. */
    client_check(process, client_ask(process, "stat", CLIENT_PATIENCE_MS, &reply), &reply);
    client_check(process, client_ask(process, request, CLIENT_FOREVER, &reply), &reply);
}

static void check_assignment(const char *assignment)
{
    const char *equals = strchr(assignment, '=');
    char error[SETTINGS_ERROR_BYTES];
    const struct setting *setting;
    struct settings scratch;
    char *name;

    if (!equals)
        cli_usage("\"%s\" is not NAME=VALUE (quote a value that has spaces)", assignment);
    name = cli_format("%.*s", (int)(equals - assignment), assignment);
    settings_default(&scratch);
    /* Its cpuset may differ from ours, so nodes are for the process to check. */
    if (settings_set(&scratch, name, equals + 1, NULL, error) < 0)
        cli_exit(EXIT_USAGE, "%s", error);
    setting = setting_find(name);
    free(name);
    if (setting->scope == SCOPE_START)
        cli_exit(EXIT_USAGE, "%s is fixed once a program runs; restart it with %s set",
                 setting->name, setting_variable(setting).name);
}

int command_set(char **arguments)
{
    struct process process;

    cli_pid(arguments[0]);
    if (!arguments[1])
        cli_usage("NAME=VALUE is needed");
    for (char **assignment = arguments + 1; *assignment; assignment++)
        check_assignment(*assignment);
    process_require(arguments[0], &process);
    for (char **assignment = arguments + 1; *assignment; assignment++) {
        char *request = cli_format("set %s", *assignment);

        change(&process, request);
        free(request);
    }
    return EXIT_SUCCESS;
}

static int switch_tiering(char **arguments, const char *request)
{
    struct process process;

    cli_pid(arguments[0]);
    cli_no_more(arguments[1]);
    process_require(arguments[0], &process);
    change(&process, request);
    return EXIT_SUCCESS;
}

int command_off(char **arguments)
{
    return switch_tiering(arguments, "off");
}

int command_on(char **arguments)
{
    return switch_tiering(arguments, "on");
}
