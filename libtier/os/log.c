#include "os/log.h"

#include <errno.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#include "os/fd.h"
#include "os/lock.h"
#include "os/sys.h"
#include "os/thread.h"

#define LINE_BYTES 576
#define MS_PER_DAY 86400000

/* A full pipe on standard error must not stall faults for good. */
#define RELAY_PATIENCE_NS (2 * NS_PER_S)

static atomic_int current_level = LOG_LEVEL_WARN;

static struct relay {
    struct lock sender;
    struct event posted, written;
    atomic_size_t length; /* 0 while `line` is free */
    char line[LINE_BYTES];
} relay ZEROED_IN_CHILD;

/* A server may make a client's connection its standard error, as vsftpd and inetd do. */
static bool leads_to_a_client(void)
{
    sa_family_t family = AF_UNIX;

    sys(SYS_getsockname, 2, &family, &(socklen_t){sizeof(family)});
    return family != AF_UNIX;
}

/* A closed pipe or RLIMIT_FSIZE raises a signal, which the program must not get for our line. */
static void write_line(const char *line, size_t length)
{
    const uint64_t both = SIGNAL_BIT(SIGPIPE) | SIGNAL_BIT(SIGXFSZ);
    uint64_t saved = 0, pending = 0, raised;
    long result;

    if (leads_to_a_client() ||
        sys_certain(SYS_rt_sigprocmask, SIG_BLOCK, &both, &saved, sizeof(both)) < 0)
        return;
    sys_certain(SYS_rt_sigpending, &pending, sizeof(pending));
    result = sys_certain(SYS_write, 2, line, length);
    raised = result == -EPIPE ? SIGNAL_BIT(SIGPIPE) : result == -EFBIG ? SIGNAL_BIT(SIGXFSZ) : 0;
    if (raised & ~pending)
        sys_certain(SYS_rt_sigtimedwait, &raised, NULL, &(struct timespec){0}, sizeof(raised));
    sys_certain(SYS_rt_sigprocmask, SIG_SETMASK, &saved, NULL, sizeof(saved));
}

static void post_line(const char *line, size_t length)
{
    lock_acquire(&relay.sender);
    if (!atomic_load(&relay.length)) {
        uint64_t deadline_ns = sys_now_ns() + RELAY_PATIENCE_NS;
        unsigned seen = event_read(&relay.written);

        memcpy(relay.line, line, length);
        atomic_store(&relay.length, length);
        event_signal(&relay.posted);
        while (event_read(&relay.written) == seen && sys_now_ns() < deadline_ns)
            event_wait(&relay.written, seen, RELAY_PATIENCE_NS);
    }
    lock_release(&relay.sender);
}

void log_relay(uint64_t timeout_ns)
{
    unsigned seen = event_read(&relay.posted);
    size_t length = atomic_load(&relay.length);

    if (!length) {
        event_wait(&relay.posted, seen, timeout_ns);
        return;
    }
    write_line(relay.line, length);
    atomic_store(&relay.length, 0);
    event_signal(&relay.written);
}

void log_relay_interrupt(void)
{
    event_signal(&relay.posted);
}

static unsigned days_in_year(unsigned year)
{
    return 365 + (year % 4 == 0 && (year % 100 != 0 || year % 400 == 0));
}

static unsigned days_in_month(unsigned year, unsigned month)
{
    static const unsigned char days[] = {31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31};

    return days[month - 1] + (month == 2 && days_in_year(year) == 366);
}

/* gmtime_r() would take libc's time zone lock, which the faulting thread may hold. */
void log_format_time(uint64_t since_1970_ns, char text[LOG_TIME_BYTES])
{
    unsigned ms = (unsigned)(since_1970_ns / NS_PER_MS % MS_PER_DAY);
    unsigned days = (unsigned)(since_1970_ns / NS_PER_MS / MS_PER_DAY);
    unsigned year = 1970, month = 1;

    while (days >= days_in_year(year))
        days -= days_in_year(year++);
    while (days >= days_in_month(year, month))
        days -= days_in_month(year, month++);
    snprintf(text, LOG_TIME_BYTES, "%u-%02u-%02uT%02u:%02u:%02u.%03uZ", year, month, days + 1,
             ms / 3600000, ms / 60000 % 60, ms / 1000 % 60, ms % 1000);
}

__attribute__((format(printf, 1, 0))) static void emit(const char *format, va_list arguments)
{
    char line[LINE_BYTES], time[LOG_TIME_BYTES];
    size_t length;

    log_format_time(sys_wall_clock_ns(), time);
    length =
        (size_t)snprintf(line, sizeof(line), "libtier: %s [%ld] ", time, sys_certain(SYS_getpid));
    vsnprintf(line + length, sizeof(line) - length - 1, format, arguments);
    length = strlen(line);
    line[length++] = '\n';
    if (fd_table_is_private())
        post_line(line, length);
    else
        write_line(line, length);
}

void log_set_level(enum log_level level)
{
    atomic_store(&current_level, level);
}

void log_write(enum log_level level, const char *format, ...)
{
    va_list arguments;

    if ((int)level > atomic_load(&current_level))
        return;
    va_start(arguments, format);
    emit(format, arguments);
    va_end(arguments);
}

void log_fatal(const char *format, ...)
{
    /* Not abort(): the program's SIGABRT handler would touch memory that we can no longer serve. */
    const unsigned long default_action[4] = {(unsigned long)SIG_DFL};
    const uint64_t abort_mask = UINT64_C(1) << (SIGABRT - 1);
    va_list arguments;

    va_start(arguments, format);
    emit(format, arguments);
    va_end(arguments);
    sys_certain(SYS_rt_sigaction, SIGABRT, default_action, NULL, sizeof(abort_mask));
    sys_certain(SYS_rt_sigprocmask, SIG_UNBLOCK, &abort_mask, NULL, sizeof(abort_mask));
    sys_certain(SYS_tgkill, sys_certain(SYS_getpid), sys_certain(SYS_gettid), SIGABRT);
    for (;;)
        sys_certain(SYS_exit_group, 128 + SIGABRT);
}
