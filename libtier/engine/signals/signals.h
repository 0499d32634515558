/* SIGSEGV and SIGBUS, shared between the mprotect engine and the program. */
#pragma once

#include <signal.h>

#include "arch/context.h"
#include "os/thread.h"

/*
 * Runs in the faulting thread with every signal blocked. Returns true if the access should be tried
 * again, and false if the fault is the program's own. `is_usual` says that the signal's code is
 * the one that Linux gives a restricted page.
 */
typedef bool signals_fault_handler(uintptr_t addr, bool write, bool is_usual);

/* Takes over both signals. The program's present and future handlers get all that is not ours. */
int signals_install(signals_fault_handler *handler);

/* The rest is for the wrappers, and only once this is true. */
bool signals_installed(void);

/* Bit n - 1 of a mask stands for signal n, as in the kernel. */
static inline uint64_t signals_bit(int number)
{
    return UINT64_C(1) << (number - 1);
}

/* sigaction() as the program sees it. Returns 0 or a negative errno. */
int signals_set_action(int number, const struct sigaction *action, struct sigaction *old);

/* For a handler that libc has read from the kernel by itself, as signal() does. */
sighandler_t signals_handler_for_program(int number, sighandler_t in_kernel);

/* Our own threads keep both signals blocked until they call this, before a touch that may fault. */
void signals_expect_fault(void);

/* Tries to read a byte. Far cheaper than asking the kernel, as long as it succeeds. */
static inline bool signals_can_read(const void *address)
{
    return context_try_read(address);
}

/*
 * `watcher` gets a guarded call at each of the program's faults, with its stack pointer as `start`.
 */
void signals_watch_stacks(long (*watcher)(const struct call *));

/* The child of a vfork runs on its parent's memory, and must not change what the parent sees. */
void signals_vfork_child(void);
void signals_vfork_parent(void);
bool signals_in_vfork_child(void);
