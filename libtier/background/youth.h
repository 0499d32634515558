/* What the background thread does in a young child (space/family.h), in place of passes. */
#pragma once

#include "os/base.h"

/* In a new child, with the world stopped. */
void youth_begin(int parent_pid);

/* Tells the parent what the child has cost. Call it several times a second. */
void youth_report(void);

/* Ends an epoch, and with it the child's youth if it does not behave like a snapshot. */
void youth_end_epoch(void);
