/* A policy pass: observe, let each domain's policy plan, and carry the plans out. */
#pragma once

#include "move/mover.h"

/* These two are the background thread's. */
void pass_run(struct mover *mover);
unsigned pass_coldness(const struct chunk *chunk, unsigned page);
unsigned pass_new_coldness(const struct chunk *chunk);

/* For any thread. */
const char *pass_choice(int domain);
uint64_t pass_count(void);
uint64_t pass_duration_ns(void);

/* Whether a pass that is due would find nothing to do, and is too long to make anyway. */
bool pass_may_wait(void);
