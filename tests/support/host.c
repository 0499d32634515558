/*
 * Starts the core without the heap and the libc wrappers, so that these tests can run under the
 * sanitizers. They map and discard through vm/vm.h, and make no system call on cold memory.
 */
#include "runtime/start.h"
#include <signal.h>
#include <stddef.h>

/* cmocka would otherwise take SIGSEGV and SIGBUS from the mprotect engine. */
sighandler_t signal(int number, sighandler_t handler)
{
    (void)number;
    (void)handler;
    return SIG_DFL;
}

__attribute__((constructor)) static void start(void)
{
    runtime_start(&(struct host_program){.wrapped = true});
}
