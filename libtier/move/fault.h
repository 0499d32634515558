/* The one path by which a restricted page is opened for the program. */
#pragma once

#include "move/restore.h"

fault_server fault_serve;

/* Opens a system call's buffer, as if each of its pages had faulted. Call it with no lock. */
void fault_open_buffer(uintptr_t start, uintptr_t end, enum want want);
