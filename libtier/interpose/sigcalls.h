/* The signal calls, for programs that make them through syscall(). */
#pragma once

#include "interpose/wrap.h"

/* Carries out system call `number` if it is one of them. `result` is as from the kernel. */
bool sigcalls_dispatch(long number, const long args[CALL_ARGS], long *result);
