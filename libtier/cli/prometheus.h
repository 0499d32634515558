/* The counters in Prometheus's text format. */
#pragma once

#include "cli/client.h"

/* With the label `pid`. */
void prometheus_print_one(const struct process *process, const struct status *status);

/* Every tiered process that this user may ask, with labels that outlast a restart. */
void prometheus_print_all(void);
