/* Another process, as /proc shows it. */
#pragma once

#include <stdio.h>
#include <sys/types.h>

#include "os/base.h"

struct process {
    pid_t pid;
    pid_t own_pid; /* in its own pid namespace */
    pid_t parent_pid;
    pid_t live_tid;    /* a thread that has not exited; the main one may have */
    pid_t control_tid; /* libtier's control thread, or 0 */
    bool stopped;
    bool is_filtered; /* by seccomp */
    char name[64];    /* printable */
};

/* False if there is no such process, or only its zombie. A thread's id stands for its process. */
bool process_find(pid_t pid, struct process *process);

/* The same for a PID on the command line. Ends the program if there is none. */
void process_require(const char *argument, struct process *process);

/* Opens a file in the thread's directory in /proc. */
FILE *process_open(const struct process *process, pid_t tid, const char *file, const char *mode);

/* A path that leads to the executable, even in another root directory. The caller frees it. */
char *process_program(const struct process *process);

/* 1 if libtier.so is mapped, 0 if not, or a negative errno. */
int process_has_library(const struct process *process);

/* The same for any file whose path has `part` in it. */
int process_has_mapped(const struct process *process, const char *part);

/* If libtier has said why the process runs untiered (see os/notice.h), copies the cause. */
bool process_notice(const struct process *process, char *cause, size_t capacity);

/* What follows "FIELD:" at the start of a line of a status file, or "". */
const char *process_field(const char *status, const char *field);

/* The process or thread that an entry of /proc is named after, or 0. */
pid_t process_id_of(const char *entry);
