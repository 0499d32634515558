/* The calls that change a thread's user, groups or capabilities. */
#pragma once

#include "interpose/wrap.h"

/* For syscall(). False if `number` is none of them. */
bool credentials_dispatch(long number, const long args[CALL_ARGS], long *result);
