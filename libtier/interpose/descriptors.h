/*
 * To the program, the numbers of libtier's descriptors are not open, and are there for the taking.
 */
#pragma once

#include "interpose/wrap.h"

/* Carries out system call `number` if it needs our help. `result` is as from the kernel. */
bool descriptors_dispatch(long number, const long args[CALL_ARGS], long *result);
