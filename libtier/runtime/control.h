/* The socket through which the tier command reaches a running process. */
#pragma once

/* The name that the thread must have: the command looks for it. */
#define CONTROL_THREAD "tier-control"

/* The control thread's body. Returns only if it cannot listen. */
void control_serve(void *unused);
