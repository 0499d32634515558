/* The socket through which the tier command reaches a running process. */
#pragma once

#include "settings/settings.h"

/* The name that the thread must have: the command looks for it. */
#define CONTROL_THREAD "tier-control"

/* What a client may have done. On failure each writes the cause to `error`. */
struct control_actions {
    int (*set)(int domain, const char *name, const char *value, char error[SETTINGS_ERROR_BYTES]);
    int (*off)(char error[SETTINGS_ERROR_BYTES]);
    int (*on)(char error[SETTINGS_ERROR_BYTES]);
};

/* From one of our threads: opens the socket and starts the thread that serves it, or warns. */
void control_start(const struct control_actions *offered);
