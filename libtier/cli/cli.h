/* What the parts of the tier command share. */
#pragma once

#include <sys/types.h>

#include "os/base.h"

/* Beside EXIT_SUCCESS and EXIT_FAILURE: the command line, or a value on it, is at fault. */
#define EXIT_USAGE 2

/* Each gets the arguments after its own name, ending with NULL, and returns the exit code. */
int command_run(char **arguments);
int command_stat(char **arguments);
int command_top(char **arguments);
int command_get(char **arguments);
int command_set(char **arguments);
int command_off(char **arguments);
int command_on(char **arguments);
int command_estimate(char **arguments);
int command_doctor(char **arguments);

/* One line on standard error. The two that end the program name the cause and the next step. */
void cli_warn(const char *format, ...) __attribute__((format(printf, 1, 2)));
_Noreturn void cli_exit(int code, const char *format, ...) __attribute__((format(printf, 2, 3)));
_Noreturn void cli_usage(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* The command whose --help cli_usage() points to. main() sets it. */
extern const char *cli_command_name;

/* These end the program on a bad argument. A missing one is NULL. */
pid_t cli_pid(const char *argument);
void cli_no_more(const char *argument);

/* If `**arguments` is --NAME VALUE or --NAME=VALUE, steps to its last word and returns VALUE. */
const char *cli_option_value(char ***arguments, const char *name);

/* These end the program when memory runs out. */
void *cli_resize(void *block, size_t count, size_t size);
char *cli_format(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Puts a question mark for each byte of what is no visible character in the current locale. */
void cli_make_printable(char *text);

/* Continues a line that is at column `indent`, and ends it. */
void cli_print_wrapped(const char *text, int indent);

/* For JSON and Prometheus, which are UTF-8 whatever the user's locale. */
void cli_use_utf8(void);

/* Prints `key` and the quoted text. For printable text, JSON and Prometheus have the same rules. */
void cli_print_quoted(const char *key, const char *printable);
