/* The table in calls.def. */
#pragma once

#include "interpose/shape.h"

/* The shape of any system call, known or not. */
const struct shape *calls_shape(long number);

/* Before a call of prctl, by whichever way it is made. */
void calls_note_prctl(const long args[CALL_ARGS]);
