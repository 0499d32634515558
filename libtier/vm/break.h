/* The program break, for an allocator that takes its heap from there. */
#pragma once

#include "os/base.h"

/*
 * Moves the break to `end` by calling libc's `brk`, and returns 0 or a negative errno. With
 * `managed`, the whole pages that this adds become managed memory.
 */
long vm_break(int (*brk)(void *), uintptr_t end, bool managed);
