/*
 * One-line messages on the program's standard error. Safe in signal handlers and under any lock.
 * Each has the time in UTC and the PID:
 *
 *   libtier: 2026-03-01T09:30:00.250Z [4242] the message
 */
#pragma once

#include <stdatomic.h>

#include "os/base.h"

enum log_level {
    LOG_LEVEL_OFF,
    LOG_LEVEL_WARN,
    LOG_LEVEL_INFO,
    LOG_LEVEL_DEBUG
};

void log_set_level(enum log_level level);
void log_write(enum log_level level, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Prints at any level, then ends the process with SIGABRT. */
_Noreturn void log_fatal(const char *format, ...) __attribute__((format(printf, 1, 2)));

#define log_warn(...) log_write(LOG_LEVEL_WARN, __VA_ARGS__)
#define log_info(...) log_write(LOG_LEVEL_INFO, __VA_ARGS__)
#define log_debug(...) log_write(LOG_LEVEL_DEBUG, __VA_ARGS__)

#define log_warn_once(...)                                                                         \
    do {                                                                                           \
        static atomic_flag said = ATOMIC_FLAG_INIT;                                                \
        if (!atomic_flag_test_and_set(&said))                                                      \
            log_warn(__VA_ARGS__);                                                                 \
    } while (0)

#define LOG_TIME_BYTES 48
void log_format_time(uint64_t since_1970_ns, char text[LOG_TIME_BYTES]);

/*
 * Threads with a descriptor table of their own (see fd.h) have no standard error. A thread that
 * shares the program's table writes their lines: it calls this, which returns after at most
 * `timeout_ns`, in a loop.
 */
void log_relay(uint64_t timeout_ns);

/* Makes log_relay() return now. */
void log_relay_interrupt(void);
