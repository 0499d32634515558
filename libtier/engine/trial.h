/*
 * Before any page is hidden, one of our threads faults on a page of its own. That shows whether the
 * kernel reports faults as the engine expects, and how long it takes to.
 */
#pragma once

#include "os/base.h"

/* False if a fault was reported wrongly, as some sandboxes' kernels do. */
bool trial_run(void);

/* What the program loses to a fault beyond the time that serving it takes. */
uint32_t trial_delivery_ns(void);

bool trial_owns(uintptr_t addr);

/* For a signal handler: the same, and notes how the fault was described. */
bool trial_note_fault(uintptr_t addr, bool write, bool is_usual);
