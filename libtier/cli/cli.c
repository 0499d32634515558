#include "cli/cli.h"

#include <locale.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

#include "settings/parse.h"

#define WRAP_COLUMNS 80

const char *cli_command_name;

void cli_make_printable(char *text)
{
    for (size_t left = strlen(text), length; left; text += length, left -= length) {
        mbstate_t state = {0};
        wchar_t wide;

        length = mbrtowc(&wide, text, left, &state);
        /* Width 0 includes the marks that reverse the direction of the line. */
        if (length > left || wcwidth(wide) <= 0) {
            *text = '?';
            length = 1;
        }
    }
}

void cli_print_wrapped(const char *text, int indent)
{
    int column = indent;

    while (*text) {
        int length = (int)strcspn(text, " ");

        if (column > indent && column + 1 + length > WRAP_COLUMNS)
            column = printf("\n%*s", indent, "") - 1;
        column += printf("%s%.*s", column > indent ? " " : "", length, text);
        text += length + (text[length] == ' ');
    }
    putchar('\n');
}

void cli_use_utf8(void)
{
    if (!setlocale(LC_CTYPE, "C.UTF-8"))
        setlocale(LC_CTYPE, "C");
}

void cli_print_quoted(const char *key, const char *printable)
{
    printf("%s\"", key);
    for (; *printable; printable++)
        printf(*printable == '"' || *printable == '\\' ? "\\%c" : "%c", *printable);
    putchar('"');
}

__attribute__((format(printf, 1, 0))) static void say(const char *format, va_list arguments,
                                                      const char *ending)
{
    char line[2048];

    vsnprintf(line, sizeof(line), format, arguments);
    cli_make_printable(line);
    fflush(stdout);
    fprintf(stderr, "tier: %s%s\n", line, ending);
}

void cli_warn(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    say(format, arguments, "");
    va_end(arguments);
}

void cli_exit(int code, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    say(format, arguments, "");
    va_end(arguments);
    exit(code);
}

void cli_usage(const char *format, ...)
{
    char ending[64] = "; see tier --help";
    va_list arguments;

    if (cli_command_name)
        snprintf(ending, sizeof(ending), "; see tier %s --help", cli_command_name);
    va_start(arguments, format);
    say(format, arguments, ending);
    va_end(arguments);
    exit(EXIT_USAGE);
}

pid_t cli_pid(const char *argument)
{
    char tidy[256];
    unsigned pid = 0;

    if (!argument)
        cli_usage("a PID is needed");
    if (parse_tidy(argument, tidy, sizeof(tidy)) || parse_whole(tidy, &pid) || !pid)
        cli_usage("\"%s\" is not a PID, which is one number above 0", argument);
    return (pid_t)pid;
}

void cli_no_more(const char *argument)
{
    if (argument)
        cli_usage(*argument == '-' ? "there is no option %s" : "\"%s\" is one argument too many",
                  argument);
}

const char *cli_option_value(char ***arguments, const char *name)
{
    const char *word = **arguments;
    size_t length = strlen(name);

    if (strncmp(word, "--", 2) != 0 || strncasecmp(word + 2, name, length) != 0)
        return NULL;
    word += 2 + length;
    if (*word)
        return *word == '=' ? word + 1 : NULL;
    word = *++*arguments;
    if (!word || strncmp(word, "--", 2) == 0)
        cli_usage("--%s needs a value", name);
    return word;
}

void *cli_resize(void *block, size_t count, size_t size)
{
    block = reallocarray(block, max_u64(count, 1), size);
    if (!block)
        cli_exit(EXIT_FAILURE, "out of memory");
    return block;
}

char *cli_format(const char *format, ...)
{
    va_list arguments;
    char *text;
    int length;

    va_start(arguments, format);
    length = vasprintf(&text, format, arguments);
    va_end(arguments);
    if (length < 0)
        cli_exit(EXIT_FAILURE, "out of memory");
    return text;
}
