/* Threads that the program starts, or has libc start. */
#pragma once

#include <signal.h>
#include <time.h>

/* Calls `create`, which is a version of timer_create. */
int threads_create_timer(int (*create)(clockid_t, struct sigevent *, timer_t *), clockid_t clock,
                         struct sigevent *event, timer_t *timer);
