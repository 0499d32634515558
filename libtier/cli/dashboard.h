/* What tier top shows. */
#pragma once

#include "cli/process.h"
#include "cli/screen.h"
#include "control/status.h"

struct dashboard {
    const struct process *process;
    const struct status *status;
    const struct status *earlier; /* rates are taken since then; its strings are not used */
    const struct status_cell *cells;
    size_t cell_count;
};

void dashboard_process(struct screen *screen, const struct dashboard *board);

void dashboard_list_heading(struct screen *screen);
void dashboard_list_row(struct screen *screen, const struct process *process,
                        const struct status *status, bool is_child);
