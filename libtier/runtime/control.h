/* The socket through which the tier command reaches a running process. */
#pragma once

/* The name that the thread must have: the command looks for it. */
#define CONTROL_THREAD "tier-control"

/* From one of our threads: opens the socket and starts the thread that serves it, or warns. */
void control_start(void);
