/* Stacks in managed memory are pinned: the kernel writes signal frames to them at any time. */
#pragma once

#include <signal.h>

#include "os/base.h"

/* Pins the surroundings of a stack pointer, for stacks that the program made without libc. */
void stacks_keep(uintptr_t stack_pointer);

/* sigaltstack() as the program sees it. Returns 0 or a negative errno. */
long stacks_set_alternate(const stack_t *stack, stack_t *old);
