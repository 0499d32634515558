/* The asking end of the protocol in control/request.h. */
#pragma once

#include "cli/process.h"
#include "control/counters.h"
#include "control/request.h"

#define CLIENT_PATIENCE_MS 10000
#define CLIENT_FOREVER (-1)

struct reply {
    char text[REPLY_BYTES]; /* printable ASCII: the lines of the answer, or why there is none */
};

/* These return an exit code. */
int client_ask(const struct process *process, const char *request, int timeout_ms,
               struct reply *reply);

/* The strings of `status` point into `reply`. */
int client_status(const struct process *process, int timeout_ms, struct reply *reply,
                  struct status *status);

int client_heat_map(const struct process *process, struct reply *reply,
                    struct status_cell cells[STATUS_HEAT_CELLS], size_t *count);

/* Asks for a change, waits however long it takes, and ends the program if it is refused. */
void client_change(const struct process *process, const char *request);

/* Unless `code` means success, ends the program with it and with the cause in `reply`. */
void client_check(const struct process *process, int code, const struct reply *reply);
