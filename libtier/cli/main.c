/* The table of commands, and their help. */
#include <errno.h>
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cli/cli.h"
#include "settings/settings.h"

static void print_settings(const char *prefix, bool live_only)
{
    const struct setting *setting;

    printf("\nSettings:\n");
    for (unsigned i = 0; (setting = setting_at(i)); i++) {
        char buffer[2 * SETTINGS_ERROR_BYTES];
        struct text text = text_over(buffer, sizeof(buffer));

        if (live_only && setting->scope == SCOPE_START)
            continue;
        text_add(&text, "%s Takes ", setting->help);
        setting_describe(setting, &text);
        text_add(&text, ". Default: %s.", setting->default_text);
        cli_print_wrapped(buffer, printf("  %s%-11s", prefix, setting->name));
    }
}

static void print_run_settings(void)
{
    print_settings("--", false);
}

static void print_live_settings(void)
{
    print_settings("", true);
}

static const struct command {
    const char *name;
    int (*run)(char **arguments);
    const char *synopsis, *summary, *details;
    void (*more_help)(void);
} commands[] = {
    {"doctor", command_doctor, "", "show what this machine allows, and what would improve it",
     "Run it as the user, and in the container, that the program will have.", NULL},
    {"estimate", command_estimate, " PID [--window TIME] [--json]",
     "estimate the saving on a process that runs without libtier",
     "Watches which memory the process touches for the window (10s by default), then compresses a "
     "sample of its pages. The process is not stopped and its data is not changed.",
     NULL},
    {"run", command_run, " [--SETTING VALUE]... [--report] [--] PROGRAM [ARG]...",
     "run a program with its heap tiered",
     "The program takes the place of this command: same PID, signals and exit code. Each setting "
     "is also an environment variable, such as TIER_FAST. --report is given without a value.",
     print_run_settings},
    {"stat", command_stat, " [PID] [--json | --prometheus]", "print a process's tiers and counters",
     "The figures cover all its domains, and count from its start. Without a PID, --prometheus "
     "covers every tiered process that you may see.",
     NULL},
    {"top", command_top, " [PID]", "watch tiers and a heat map, live",
     "Without a PID, lists the tiered processes that you may see, or shows the only one. q quits. "
     "Without a terminal, prints one screen. NO_COLOR turns colour off.",
     NULL},
    {"get", command_get, " PID [NAME]... [--json]", "print the settings of a running process",
     "Prints those named, or all, as NAME=VALUE lines that tier set takes.", NULL},
    {"set", command_set, " PID NAME=VALUE...", "change settings of a running process",
     "All values are checked first, then applied in order. Prints what is now in force.",
     print_live_settings},
    {"off", command_off, " PID", "bring every page back and stop tiering",
     "Returns once every page is back and unprotected. Refuses if they would not fit.", NULL},
    {"on", command_on, " PID", "resume tiering", "Undoes tier off.", NULL},
};

static int print_overview(void)
{
    printf("Usage: tier COMMAND [ARGUMENT]...\n\n"
           "Keeps a program's cold memory compressed or on slower NUMA nodes.\n\nCommands:\n");
    for (size_t i = 0; i < ARRAY_SIZE(commands); i++)
        printf("  %-10s%s\n", commands[i].name, commands[i].summary);
    printf("\ntier COMMAND --help says more; tier --version prints the version.\n"
           "Exit codes: 0 success, 1 failure, 2 bad usage or a bad value.\n");
    return EXIT_SUCCESS;
}

static int print_help(const struct command *command)
{
    printf("Usage: tier %s%s\n\n%c%s.\n", command->name, command->synopsis,
           command->summary[0] - 'a' + 'A', command->summary + 1);
    cli_print_wrapped(command->details, 0);
    if (command->more_help)
        command->more_help();
    return EXIT_SUCCESS;
}

static const struct command *find_command(const char *name)
{
    for (size_t i = 0; i < ARRAY_SIZE(commands); i++)
        if (strcmp(commands[i].name, name) == 0)
            return &commands[i];
    cli_usage("there is no %s \"%s\"", *name == '-' ? "option" : "command", name);
}

static bool is_help(const char *word)
{
    return strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0;
}

static bool asks_for_help(const struct command *command, char **arguments)
{
    /* Further on, it may be meant for the program. */
    if (command->run == command_run)
        return *arguments && is_help(*arguments);
    while (*arguments && !is_help(*arguments))
        arguments++;
    return *arguments;
}

static int dispatch(char **arguments)
{
    const struct command *command;

    if (is_help(*arguments) || strcmp(*arguments, "help") == 0)
        return arguments[1] ? print_help(find_command(arguments[1])) : print_overview();
    if (strcmp(*arguments, "--version") == 0) {
        puts("tier " TIER_VERSION);
        return EXIT_SUCCESS;
    }
    command = find_command(*arguments);
    cli_command_name = command->name;
    return asks_for_help(command, arguments + 1) ? print_help(command)
                                                 : command->run(arguments + 1);
}

int main(int count, char **arguments)
{
    int code;

    /* Only the character set: numbers are written the same everywhere. */
    setlocale(LC_CTYPE, "");
    if (count < 2)
        cli_usage("a command is needed");
    code = dispatch(arguments + 1);
    if (fflush(stdout) != 0 || ferror(stdout))
        cli_exit(EXIT_FAILURE, "cannot write the output: %s", strerror(errno));
    return code;
}
