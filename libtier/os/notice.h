/*
 * Telling why a process runs untiered.
 *
 * A process without our threads has no control socket. The cause is left in the name
 * of an empty memfd mapping, where the tier command reads it from /proc/PID/maps.
 */
#pragma once

#include "os/base.h"

/* In a line of /proc/PID/maps, the cause stands between these. */
#define NOTICE_LABEL "libtier is off: "
#define NOTICE_START "/memfd:" NOTICE_LABEL
#define NOTICE_END " (deleted)"

void notice_leave(const char *cause);

/*
 * Leaves the notice, and logs the cause unless the parent process has the same notice: every
 * command of a shell script inherits the script's bad setting.
 */
void notice_untiered(const char *cause);
