/* The parts of the `sigbus` engine that lie outside its table. */
#pragma once

#include "os/base.h"

/* Returns 0 if the engine can run, and otherwise a negative errno. */
int sigbus_open(void);

/* Serves a fault on a page that has no state, in a wholly registered mapping. */
bool sigbus_fill_stray(uintptr_t addr);

/* Whether sigbus_open() would find what it needs. */
bool sigbus_is_possible(void);
