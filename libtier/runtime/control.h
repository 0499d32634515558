/* The socket through which the tier command reaches a running process. */
#pragma once

/* The control thread's body. Returns only if it cannot listen. */
void control_serve(void *unused);
