/* The mprotect engine's better way to hide pages: as holes, under a userfaultfd in SIGBUS mode. */
#pragma once

#include "engine/engine.h"

/* Opens the userfaultfd. Returns the table of operations that uses it, or NULL with `error` set. */
const struct engine *sigbus_open(int *error);

/*
 * Serves the first touch of a page that has no state, in a spanned mapping. True if the access
 * should be repeated. Needs fault_lock shared.
 */
bool sigbus_fill_stray(uintptr_t addr);

/* Undoes set_trap(). */
void sigbus_clear_trap(char *page);
