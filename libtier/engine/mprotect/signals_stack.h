/*
 * A fault on a thread's own stack can only be handled on another. So each thread that has no
 * alternate signal stack gets a spare one, which the program does not see.
 */
#pragma once

#include "engine/mprotect/signals.h"

/* For the calling thread. It is released when the thread ends. */
void spare_stack_provide(void);

/* Whether `stack`, as the kernel reports it, is the calling thread's spare one. */
bool spare_stack_is(const stack_t *stack);
