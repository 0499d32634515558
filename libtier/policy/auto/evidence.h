/* Turns faults, samples and accessed bits into each page's rate of use. */
#pragma once

#include "policy/auto/model.h"

/* Books the epoch's faults and samples. Touches only the pages that had any. */
void evidence_observe(struct policy *policy, struct region *region);

/* Books the time since the last visit, and any reading of the accessed bits. */
void evidence_visit(struct policy *policy, struct region *region);
