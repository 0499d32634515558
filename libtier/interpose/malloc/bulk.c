/*
 * The libc functions with which programs allocate their own data in bulk. Left to libc, the blocks
 * would come from the plain heap. These call malloc by its public name, which may be the program's.
 */

/* Keeps libc's headers from defining some of these names inline. */
#undef _FORTIFY_SOURCE
#undef __NO_INLINE__
#define __NO_INLINE__ 1

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

#include "interpose/next.h"
#include "os/base.h"
#include "vm/init.h"

/* As in glibc. */
#define FIRST_LINE_BYTES 120

int __asprintf_chk(char **text, int flag, const char *format, ...);
int __vasprintf_chk(char **text, int flag, const char *format, va_list list);

static void *duplicate(const void *source, size_t bytes, size_t zero_bytes)
{
    char *copy = malloc(bytes + zero_bytes);

    if (copy) {
        memcpy(copy, source, bytes);
        memset(copy + bytes, 0, zero_bytes);
    }
    return copy;
}

EXPORT char *strdup(const char *s)
{
    return duplicate(s, strlen(s), 1);
}

EXPORT char *strndup(const char *string, size_t n)
{
    return duplicate(string, strnlen(string, n), 1);
}

EXPORT wchar_t *wcsdup(const wchar_t *s)
{
    return duplicate(s, wcslen(s) * sizeof(*s), sizeof(*s));
}

EXPORT void *reallocarray(void *ptr, size_t nmemb, size_t size)
{
    size_t bytes;

    if (!__builtin_mul_overflow(nmemb, size, &bytes))
        return realloc(ptr, bytes);
    errno = ENOMEM;
    return NULL;
}

/* Replaces libc's block with one of the program's, if there is room. Passes `length` on. */
static int adopt(char **text, int length)
{
    int saved_errno = errno;
    char *copy = length >= 0 && vm_manages_heap() ? duplicate(*text, (size_t)length, 1) : NULL;

    if (copy) {
        free(*text);
        *text = copy;
    }
    errno = saved_errno;
    return length;
}

EXPORT int vasprintf(char **ptr, const char *f, va_list arg)
{
    return adopt(ptr, NEXT(vasprintf)(ptr, f, arg));
}

EXPORT int __vasprintf_chk(char **text, int flag, const char *format, va_list list)
{
    return adopt(text, NEXT(__vasprintf_chk)(text, flag, format, list));
}

EXPORT int asprintf(char **ptr, const char *fmt, ...)
{
    va_list list;
    int length;

    va_start(list, fmt);
    length = NEXT(vasprintf)(ptr, fmt, list);
    va_end(list);
    return adopt(ptr, length);
}

EXPORT int __asprintf_chk(char **text, int flag, const char *format, ...)
{
    va_list list;
    int length;

    va_start(list, format);
    length = NEXT(__vasprintf_chk)(text, flag, format, list);
    va_end(list);
    return adopt(text, length);
}

/* libc grows the line with realloc, which keeps a block in the heap where it began. */
static ssize_t read_line(char **line, size_t *capacity, int delimiter, FILE *stream)
{
    if (line && capacity && !*line && vm_manages_heap()) {
        *line = malloc(FIRST_LINE_BYTES);
        *capacity = *line ? FIRST_LINE_BYTES : 0;
    }
    return NEXT(getdelim)(line, capacity, delimiter, stream);
}

EXPORT ssize_t getdelim(char **lineptr, size_t *n, int delimiter, FILE *stream)
{
    return read_line(lineptr, n, delimiter, stream);
}

/* What getline becomes in optimised programs. */
EXPORT ssize_t __getdelim(char **lineptr, size_t *n, int delimiter, FILE *stream)
{
    return read_line(lineptr, n, delimiter, stream);
}

EXPORT ssize_t getline(char **lineptr, size_t *n, FILE *stream)
{
    return read_line(lineptr, n, '\n', stream);
}
