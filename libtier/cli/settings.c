/* tier get and tier set. */
#include <stdlib.h>
#include <string.h>

#include "cli/cli.h"
#include "cli/client.h"

static int ask_for_settings(const struct process *process, struct reply *reply)
{
    return client_ask(process, "get", CLIENT_PATIENCE_MS, reply);
}

/* The setting's value in a reply to `get`, to be freed. NULL if the process has no such setting. */
static char *value_in(const struct reply *reply, const struct setting *setting)
{
    size_t length = strlen(setting->name);

    for (const char *line = reply->text; *line; line += *line == '\n') {
        size_t end = strcspn(line, "\n");

        if (strncmp(line, setting->name, length) == 0 && line[length] == '=')
            return cli_format("%.*s", (int)(end - length - 1), line + length + 1);
        line += end;
    }
    return NULL;
}

static void print_setting(const struct reply *reply, const struct setting *setting, bool json,
                          unsigned *printed)
{
    char *value = value_in(reply, setting);

    if (!value)
        return;
    if (json) {
        cli_print_quoted(*printed ? ",\n  " : "\n  ", setting->name);
        cli_print_quoted(": ", value);
    } else {
        printf("%s=%s\n", setting->name, value);
    }
    ++*printed;
    free(value);
}

static const struct setting *require_setting(const char *name)
{
    const struct setting *setting = setting_find(name);

    if (setting)
        return setting;
    setting = setting_nearest(name);
    cli_exit(EXIT_USAGE, "there is no setting \"%s\"%s%s", name, setting ? "; the nearest is " : "",
             setting ? setting->name : "");
}

int command_get(char **arguments)
{
    const struct setting *setting;
    const char *pid = NULL;
    char **names = arguments;
    size_t name_count = 0;
    unsigned printed = 0;
    struct process process;
    struct reply reply;
    bool json = false;

    for (; *arguments; arguments++) {
        if (strcmp(*arguments, "--json") == 0) {
            json = true;
        } else if (**arguments == '-') {
            cli_no_more(*arguments);
        } else if (!pid) {
            pid = *arguments;
            cli_pid(pid);
        } else {
            require_setting(*arguments);
            names[name_count++] = *arguments;
        }
    }
    process_require(pid, &process);
    client_check(&process, ask_for_settings(&process, &reply), &reply);
    if (json)
        putchar('{');
    for (size_t i = 0; i < name_count; i++)
        print_setting(&reply, setting_find(names[i]), json, &printed);
    for (unsigned i = 0; !name_count && (setting = setting_at(i)); i++)
        print_setting(&reply, setting, json, &printed);
    if (json)
        puts("\n}");
    return EXIT_SUCCESS;
}

struct assignment {
    const struct setting *setting;
    const char *typed;       /* NAME=VALUE */
    char value[VALUE_BYTES]; /* as tier get would print it */
};

static void read_assignment(const char *typed, struct assignment *assignment)
{
    struct text value = text_over(assignment->value, sizeof(assignment->value));
    const char *equals = strchr(typed, '=');
    char error[SETTINGS_ERROR_BYTES];
    struct settings scratch;
    char *name;

    if (!equals)
        cli_usage("\"%s\" is not NAME=VALUE (quote a value that has spaces)", typed);
    name = cli_format("%.*s", (int)(equals - typed), typed);
    settings_default(&scratch);
    /* Its cpuset may differ from ours, so nodes are for the process to check. */
    if (settings_set(&scratch, name, equals + 1, NULL, error) < 0)
        cli_exit(EXIT_USAGE, "%s", error);
    assignment->setting = setting_find(name);
    assignment->typed = typed;
    setting_show(assignment->setting, &scratch, &value);
    free(name);
}

static bool is_in_force(const struct process *process, const struct assignment *assignment)
{
    struct reply reply;
    char *value = ask_for_settings(process, &reply) == EXIT_SUCCESS
                      ? value_in(&reply, assignment->setting)
                      : NULL;
    bool same = value && strcmp(value, assignment->value) == 0;

    free(value);
    return same;
}

static void assign(const struct process *process, const struct assignment *assignment)
{
    char *request;

    /* Setting `tiers` brings every page back, which the same list again is not worth. */
    if (is_in_force(process, assignment))
        return;
    request = cli_format("set %s", assignment->typed);
    client_change(process, request);
    free(request);
}

int command_set(char **arguments)
{
    struct assignment *assignments = NULL;
    struct process process;
    struct reply reply;
    unsigned printed = 0;
    size_t count = 0;

    cli_pid(arguments[0]);
    if (!arguments[1])
        cli_usage("NAME=VALUE is needed");
    for (char **typed = arguments + 1; *typed; typed++) {
        assignments = cli_resize(assignments, count + 1, sizeof(*assignments));
        read_assignment(*typed, &assignments[count++]);
    }
    process_require(arguments[0], &process);
    for (size_t i = 0; i < count; i++) {
        const struct setting *setting = assignments[i].setting;

        if (setting->scope == SCOPE_START && !is_in_force(&process, &assignments[i]))
            cli_exit(EXIT_USAGE, "%s is fixed once a program runs; restart it with %s set",
                     setting->name, setting_variable(setting).name);
    }
    for (size_t i = 0; i < count; i++) {
        assign(&process, &assignments[i]);
        /* One at a time, so that the output is right if a later one is refused. */
        if (ask_for_settings(&process, &reply) == EXIT_SUCCESS)
            print_setting(&reply, assignments[i].setting, false, &printed);
    }
    free(assignments);
    return EXIT_SUCCESS;
}
