/* tier top: asks once a second, and has dashboard.c draw the answer. */
#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cli/cli.h"
#include "cli/client.h"
#include "cli/dashboard.h"

#define REFRESH_NS NS_PER_S

/* One process that does not answer must not freeze the list. */
#define LIST_PATIENCE_MS 500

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

/* Counts the processes that answer us, notes the last, and with a screen draws a row for each. */
static unsigned list_processes(struct screen *screen, pid_t *last)
{
    DIR *proc = opendir("/proc");
    unsigned count = 0;

    if (!proc)
        cli_exit(EXIT_FAILURE, "cannot read /proc: %s", strerror(errno));
    for (const struct dirent *entry; (entry = readdir(proc));) {
        pid_t pid = process_id_of(entry->d_name);
        struct process process;
        struct status status;
        struct reply reply;

        if (!pid || !process_find(pid, &process) || !process.control_tid ||
            client_status(&process, LIST_PATIENCE_MS, &reply, &status) != EXIT_SUCCESS)
            continue;
        count++;
        *last = pid;
        if (screen)
            dashboard_list_row(screen, &process, &status);
    }
    closedir(proc);
    return count;
}

static void draw_list(struct screen *screen)
{
    pid_t last;

    dashboard_list_heading(screen);
    if (list_processes(screen, &last))
        return;
    screen_print(screen, "No tiered process that you may see. Start one with tier run.");
    screen_newline(screen);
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
    } else if (list_processes(NULL, &watch.pid) != 1) {
        watch.pid = 0;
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
