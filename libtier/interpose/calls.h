/* The table in calls.def. */
#pragma once

#include "interpose/shape.h"

/* The shape of any system call, known or not. */
const struct shape *calls_shape(long number);
