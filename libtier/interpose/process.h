/* The calls that make processes, or move one to other namespaces. */
#pragma once

#include "interpose/wrap.h"

/* Carries out system call `number` if it forks or changes namespaces. `result` is as from the
 * kernel. */
bool process_dispatch(long number, const long args[CALL_ARGS], long *result);

/* For arch/vfork.c. */
void before_vfork(void);
long after_vfork(long result);
