/* SIGSEGV and SIGBUS, shared between the mprotect engine and the program. */
#pragma once

#include "os/base.h"

/*
 * Runs in the faulting thread with every signal blocked. Returns true if the access should be tried
 * again, and false if the fault is the program's own.
 */
typedef bool signals_fault_handler(uintptr_t addr, bool write);

/* Takes over both signals. The program's present and future handlers get all that is not ours. */
int signals_install(signals_fault_handler *handler);
