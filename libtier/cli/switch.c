/* tier off and tier on. */
#include <stdlib.h>

#include "cli/cli.h"
#include "cli/client.h"

static int switch_tiering(char **arguments, const char *request)
{
    struct process process;

    cli_pid(arguments[0]);
    cli_no_more(arguments[1]);
    process_require(arguments[0], &process);
    client_change(&process, request);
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
