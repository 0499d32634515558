/* Serving faults, for either engine. */
#pragma once

#include "move/restore.h"

extern const struct fault_service page_faults;

/* Opens the managed pages of a range, as faults on each would. Inside guard_call(). */
void fault_prefetch(uintptr_t start, uintptr_t end, enum want want);
