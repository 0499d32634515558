#include "cli/screen.h"

#include <langinfo.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>
#include <termios.h>
#include <unistd.h>
#include <wchar.h>

#define ENTER "\033[?1049h\033[?25l" /* the alternate screen, without a cursor */
#define LEAVE "\033[0m\033[?25h\033[?1049l"
#define HOME "\033[H"
#define ERASE_LINE_REST "\033[K"
#define ERASE_SCREEN_REST "\033[J"

#define USUAL_COLUMNS 80
#define USUAL_ROWS 24

static struct {
    bool entered, has_keys;
    struct termios saved;
    int signal_fd;
} terminal;

static void enter(void)
{
    terminal.has_keys = tcgetattr(STDIN_FILENO, &terminal.saved) == 0;
    if (terminal.has_keys) {
        struct termios keys = terminal.saved;

        keys.c_lflag &= ~(tcflag_t)(ICANON | ECHO);
        keys.c_cc[VMIN] = 1;
        keys.c_cc[VTIME] = 0;
        tcsetattr(STDIN_FILENO, TCSANOW, &keys);
    }
    fputs(ENTER, stdout);
    terminal.entered = true;
}

void screen_close(void)
{
    if (!terminal.entered)
        return;
    terminal.entered = false;
    fputs(LEAVE, stdout);
    fflush(stdout);
    if (terminal.has_keys)
        tcsetattr(STDIN_FILENO, TCSANOW, &terminal.saved);
}

void screen_open(struct screen *screen)
{
    static const int caught[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGTSTP, SIGWINCH};
    static char frame[64 * KIB];
    const char *no_colour = getenv("NO_COLOR");
    const char *kind = getenv("TERM");
    sigset_t signals;

    *screen = (struct screen){.unicode = strcmp(nl_langinfo(CODESET), "UTF-8") == 0};
    if (!isatty(STDOUT_FILENO) || !kind || strcmp(kind, "dumb") == 0)
        return;
    sigemptyset(&signals);
    for (size_t i = 0; i < ARRAY_SIZE(caught); i++)
        sigaddset(&signals, caught[i]);
    terminal.signal_fd = signalfd(-1, &signals, SFD_CLOEXEC);
    if (terminal.signal_fd < 0 || atexit(screen_close) != 0)
        return;
    sigprocmask(SIG_BLOCK, &signals, NULL);
    /* A frame goes out in one write, and so does not flicker. */
    setvbuf(stdout, frame, _IOFBF, sizeof(frame));
    screen->live = true;
    screen->colour = !no_colour || !*no_colour;
    enter();
}

void screen_begin(struct screen *screen)
{
    struct winsize size = {0};

    ioctl(STDOUT_FILENO, TIOCGWINSZ, &size);
    /* Terminals disagree on what follows a character in the last column, so it stays empty. */
    screen->columns = (size.ws_col ? size.ws_col : USUAL_COLUMNS) - 1U;
    screen->rows = !screen->live ? INT_MAX : size.ws_row ? size.ws_row : USUAL_ROWS;
    screen->column = screen->row = 0;
    if (screen->live)
        fputs(HOME, stdout);
}

void screen_style(struct screen *screen, const char *style)
{
    if (screen->colour)
        printf("\033[0;%sm", style);
}

void screen_print(struct screen *screen, const char *format, ...)
{
    char text[512];
    va_list arguments;
    size_t length;

    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    for (const char *at = text; *at && screen->row < screen->rows; at += length) {
        mbstate_t state = {0};
        wchar_t wide;

        length = mbrtowc(&wide, at, strlen(at), &state);
        if (length > strlen(at) || wcwidth(wide) < 0)
            return;
        screen->column += (unsigned)wcwidth(wide);
        if (screen->column <= screen->columns)
            fwrite(at, 1, length, stdout);
    }
}

void screen_newline(struct screen *screen)
{
    screen_style(screen, STYLE_PLAIN);
    if (screen->live && screen->row < screen->rows)
        fputs(ERASE_LINE_REST, stdout);
    /* A newline on the last row would scroll. */
    if (++screen->row < screen->rows)
        putchar('\n');
    screen->column = 0;
}

void screen_end(struct screen *screen)
{
    if (screen->live)
        fputs(ERASE_SCREEN_REST, stdout);
    fflush(stdout);
}

static bool handle_signal(void)
{
    struct signalfd_siginfo signal;

    if (read(terminal.signal_fd, &signal, sizeof(signal)) != sizeof(signal))
        return false;
    if (signal.ssi_signo != SIGTSTP)
        return signal.ssi_signo == SIGWINCH;
    screen_close();
    raise(SIGSTOP);
    enter();
    return true;
}

bool screen_wait(struct screen *screen, uint64_t ns)
{
    struct pollfd polled[] = {{.fd = terminal.signal_fd, .events = POLLIN},
                              {.fd = terminal.has_keys ? STDIN_FILENO : -1, .events = POLLIN}};
    char keys[64] = "";

    if (!screen->live)
        return false;
    poll(polled, ARRAY_SIZE(polled), (int)(ns / NS_PER_MS));
    if (polled[0].revents)
        return handle_signal();
    if (polled[1].revents)
        return read(STDIN_FILENO, keys, sizeof(keys) - 1) > 0 && !strpbrk(keys, "qQ");
    return true;
}
