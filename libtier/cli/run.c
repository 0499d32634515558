/* tier run: checks the settings, puts them into the environment, and becomes the program. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/cli.h"
#include "cli/preload.h"
#include "settings/parse.h"
#include "settings/settings.h"

/* As a shell has them. */
#define EXIT_CANNOT_RUN 126
#define EXIT_NOT_FOUND 127

static void export(const struct setting *setting, const char *value,
                   const struct topology *topology)
{
    char error[SETTINGS_ERROR_BYTES];
    struct settings scratch;

    settings_default(&scratch);
    if (settings_set(&scratch, setting->name, value, topology, error) < 0)
        cli_exit(EXIT_USAGE, "%s", error);
    if (setenv(setting_variable(setting).name, value, 1) != 0)
        cli_exit(EXIT_FAILURE, "cannot set %s: %s", setting->name, strerror(errno));
}

/* --report needs no value, and `true` and `yes` are programs too. So a value must be followed. */
static bool is_value_of_report(char **arguments)
{
    char tidy[VALUE_BYTES];

    if (!arguments[0] || !arguments[1] || parse_tidy(*arguments, tidy, sizeof(tidy)))
        return false;
    return strcmp(tidy, "on") == 0 || strcmp(tidy, "off") == 0 ||
           (!parse_switch(tidy, &(bool){0}) && strcmp(arguments[1], "--") == 0);
}

/* Returns the last word that belongs to the option. */
static char **take_option(char **arguments, const struct topology *topology)
{
    const char *name = *arguments + strspn(*arguments, "-");
    const struct setting *setting;

    if (strcasecmp(*arguments, "--report") == 0 && !is_value_of_report(arguments + 1)) {
        export(setting_find("report"), "on", topology);
        return arguments;
    }
    for (unsigned i = 0; (setting = setting_at(i)); i++) {
        const char *value = cli_option_value(&arguments, setting->name);

        if (value) {
            export(setting, value, topology);
            return arguments;
        }
    }
    name = cli_format("%.*s", (int)strcspn(name, "="), name);
    setting = setting_nearest(name);
    cli_usage("there is no option %s%s%s", *arguments, setting ? "; the nearest is --" : "",
              setting ? setting->name : "");
}

/* The program would run untiered after one bad value. Unknown names are the library's to report. */
static void check_environment(const struct topology *topology)
{
    char error[SETTINGS_ERROR_BYTES];
    struct settings scratch;

    settings_default(&scratch);
    for (char **entry = environ; *entry; entry++)
        if (settings_set_variable(&scratch, *entry, topology, error) == -EINVAL)
            cli_exit(EXIT_USAGE, "%s", error);
}

int command_run(char **arguments)
{
    struct topology topology;
    const char *obstacle;
    char *library;

    /* The library gives its own warnings when the program starts. */
    log_set_level(LOG_LEVEL_OFF);
    topology_read(&topology);
    while (*arguments && **arguments == '-' && strcmp(*arguments, "--") != 0)
        arguments = take_option(arguments, &topology) + 1;
    if (*arguments && strcmp(*arguments, "--") == 0)
        arguments++;
    if (!*arguments)
        cli_usage("a program to run is needed");
    check_environment(&topology);

    library = preload_find_library();
    if (!library)
        cli_exit(EXIT_FAILURE, "cannot find " TIER_SONAME " near this command or in " TIER_LIBDIR
                               "; install the two together");
    preload_enable(library);
    free(library);
    obstacle = preload_obstacle(*arguments);
    if (obstacle)
        cli_warn("warning: %s %s, so libtier cannot be preloaded and it runs untiered", *arguments,
                 obstacle);
    execvp(*arguments, arguments);
    cli_exit(errno == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN, "cannot run %s: %s", *arguments,
             strerror(errno));
}
