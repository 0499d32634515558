/* A full-screen display that cuts off what does not fit. Without a terminal it is plain lines. */
#pragma once

#include "os/base.h"

/* The parameters of ANSI's escape sequence for graphic rendition. */
#define STYLE_PLAIN "0"
#define STYLE_BOLD "1"
#define STYLE_DIM "2"

struct screen {
    bool live;    /* on a terminal */
    bool colour;  /* and NO_COLOR is not set */
    bool unicode; /* the locale has block characters */
    unsigned columns, rows;
    unsigned column, row;
};

/* Takes the terminal over, until screen_close() or exit(). */
void screen_open(struct screen *screen);
void screen_close(void);

void screen_begin(struct screen *screen);
void screen_style(struct screen *screen, const char *style);
void screen_print(struct screen *screen, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
void screen_newline(struct screen *screen);
void screen_end(struct screen *screen);

/* Waits for the time, a key or a change of size. False if the user wants to leave. */
bool screen_wait(struct screen *screen, uint64_t ns);
