/* Turning tiering off and on, and giving way to the program. Any thread may call these. */
#pragma once

#include "settings/settings.h"

/*
 * The program is about to do I/O on memory that no wrapper sees, as io_uring does. Unless the
 * engine is exact for that, this brings every page back and stops tiering, with one warning.
 */
void runtime_note_unseen_io(const char *what);

/* Frees the number `fd`, which fd_next_ours() named, for the program to dup2 onto. */
void runtime_vacate_fd(int fd);

/*
 * Repeats an unshare or setns that the kernel refused because the process has several threads. If
 * all the others are ours, they end for as long as the call takes. Otherwise returns `refusal`.
 */
long runtime_call_alone(long number, long first, long second, long refusal);

/* Returns once every page is back and unprotected. -ENOMEM, with `error`, if they would not fit. */
int runtime_off(char error[SETTINGS_ERROR_BYTES]);
int runtime_on(char error[SETTINGS_ERROR_BYTES]);

/* -ENOMEM, with `error`, unless every page would fit in memory. Inside guard_call(). */
int runtime_check_room(char error[SETTINGS_ERROR_BYTES]);

/* Brings every page back, for good, and warns with the cause. */
void runtime_stop(const char *cause);

/*
 * The same, if the pages fit in memory, and also ends our threads. Returns whether any has ended,
 * and so whether a call that was refused for want of tasks may now succeed.
 */
bool runtime_retire(const char *cause);
