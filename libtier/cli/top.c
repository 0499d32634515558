/* tier top: asks once a second, and has dashboard.c draw the answer. */
#include <stdlib.h>

#include "cli/cli.h"
#include "cli/client.h"
#include "cli/dashboard.h"
#include "cli/fleet.h"

#define REFRESH_NS NS_PER_S

struct watch {
    pid_t pid;
    struct status base, next_base; /* zero at first, so the first rates are means since the start */
};

static void draw_process(struct screen *screen, struct watch *watch)
{
    struct status_cell cells[STATUS_HEAT_CELLS];
    struct process process;
    struct status status;
    struct reply reply;
    struct dashboard board = {&process, &status, &watch->base, cells, 0};
    int code;

    if (!process_find(watch->pid, &process)) {
        screen_close();
        cli_exit(EXIT_FAILURE, "process %d has ended", watch->pid);
    }
    code = client_heat_map(&process, &reply, cells, &board.cell_count);
    if (code == EXIT_SUCCESS)
        code = client_status(&process, CLIENT_PATIENCE_MS, &reply, &status);
    if (code != EXIT_SUCCESS)
        screen_close();
    client_check(&process, code, &reply);
    /* A key or a resize redraws early; a rate over so short a time would jump. */
    if (status.uptime_ns - watch->next_base.uptime_ns >= REFRESH_NS / 2) {
        watch->base = watch->next_base;
        watch->next_base = status;
    }
    dashboard_process(screen, &board);
}

/* 0 unless there is just one, besides its young children. */
static pid_t only_process(void)
{
    struct member *fleet = fleet_list();
    unsigned count = 0;
    pid_t pid = 0;

    for (const struct member *member = fleet; member; member = member->next) {
        if (!member_is_young_child(member)) {
            count++;
            pid = member->process.pid;
        }
    }
    fleet_free(fleet);
    return count == 1 ? pid : 0;
}

static void draw_list(struct screen *screen)
{
    struct member *fleet = fleet_list();

    dashboard_list_heading(screen);
    for (const struct member *member = fleet; member; member = member->next)
        dashboard_list_row(screen, &member->process, &member->status,
                           member_is_young_child(member));
    if (!fleet) {
        screen_print(screen, "No tiered process that you may see. Start one with tier run.");
        screen_newline(screen);
    }
    fleet_free(fleet);
}

int command_top(char **arguments)
{
    struct watch watch = {0};
    struct process process;
    struct screen screen;

    if (*arguments) {
        cli_no_more(**arguments == '-' ? arguments[0] : arguments[1]);
        process_require(*arguments, &process);
        watch.pid = process.pid;
    } else {
        watch.pid = only_process();
    }
    screen_open(&screen);
    do {
        screen_begin(&screen);
        if (watch.pid)
            draw_process(&screen, &watch);
        else
            draw_list(&screen);
        screen_end(&screen);
    } while (screen_wait(&screen, REFRESH_NS));
    screen_close();
    return EXIT_SUCCESS;
}
