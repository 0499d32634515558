#include "cli/process.h"

#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cli/cli.h"
#include "control/request.h"
#include "os/notice.h"
#include "os/sys.h"

#define PATH_BYTES 96

const char *process_field(const char *status, const char *field)
{
    size_t length = strlen(field);

    for (const char *line = status; *line; line += *line == '\n') {
        if (strncmp(line, field, length) == 0 && line[length] == ':')
            return line + length + 1 + strspn(line + length + 1, " \t");
        line += strcspn(line, "\n");
    }
    return "";
}

pid_t process_id_of(const char *entry)
{
    unsigned id;

    return parse_whole(entry, &id) ? 0 : (pid_t)id;
}

static bool read_task_file(pid_t pid, pid_t tid, const char *file, char *text, size_t capacity)
{
    char path[PATH_BYTES];
    long length;

    snprintf(path, sizeof(path), "/proc/%d/task/%d/%s", pid, tid, file);
    length = sys_read_file(path, text, capacity);
    if (length > 0 && text[length - 1] == '\n')
        text[length - 1] = '\0';
    return length > 0;
}

static void look_at_thread(struct process *process, pid_t tid)
{
    char text[512];
    char state;

    if (read_task_file(process->pid, tid, "comm", text, sizeof(text)) &&
        strcmp(text, CONTROL_THREAD) == 0)
        process->control_tid = tid;
    if (process->live_tid || !read_task_file(process->pid, tid, "status", text, sizeof(text)))
        return;
    state = *process_field(text, "State");
    if (state != 'Z' && state != 'X')
        process->live_tid = tid;
    process->stopped = state == 'T' || state == 't';
}

/* The line lists the pid in each namespace, innermost last. */
static pid_t innermost_pid(const char *line, pid_t outermost)
{
    pid_t pid = outermost;

    for (char *end; *line >= '1' && *line <= '9'; line = end + (*end == '\t'))
        pid = (pid_t)strtol(line, &end, 10);
    return pid;
}

bool process_find(pid_t pid, struct process *process)
{
    char status[64 * KIB]; /* the list of groups comes before the fields that matter */
    char path[PATH_BYTES];
    DIR *threads;

    *process = (struct process){0};
    if (!read_task_file(pid, pid, "status", status, sizeof(status)))
        return false;
    process->pid = (pid_t)strtol(process_field(status, "Tgid"), NULL, 10);
    process->is_filtered = *process_field(status, "Seccomp") == '2';
    process->parent_pid = (pid_t)strtol(process_field(status, "PPid"), NULL, 10);
    process->own_pid = innermost_pid(process_field(status, "NStgid"), process->pid);
    read_task_file(process->pid, process->pid, "comm", process->name, sizeof(process->name));
    cli_make_printable(process->name);

    snprintf(path, sizeof(path), "/proc/%d/task", process->pid);
    threads = opendir(path);
    if (!threads)
        return false;
    for (const struct dirent *entry; !process->control_tid && (entry = readdir(threads));)
        if (process_id_of(entry->d_name))
            look_at_thread(process, process_id_of(entry->d_name));
    closedir(threads);
    return process->live_tid;
}

void process_require(const char *argument, struct process *process)
{
    pid_t pid = cli_pid(argument);

    if (!process_find(pid, process))
        cli_exit(EXIT_FAILURE, "there is no running process %d; ps lists those that you can see",
                 pid);
}

FILE *process_open(const struct process *process, pid_t tid, const char *file, const char *mode)
{
    char path[PATH_BYTES];

    snprintf(path, sizeof(path), "/proc/%d/task/%d/%s", process->pid, tid, file);
    return fopen(path, mode);
}

char *process_program(const struct process *process)
{
    return cli_format("/proc/%d/task/%d/exe", process->pid, process->live_tid);
}

/* Copies the rest of the first line of maps that has `part`. Returns 1, 0 or a negative errno. */
static int find_in_maps(const struct process *process, const char *part, char *rest,
                        size_t capacity)
{
    FILE *maps = process_open(process, process->live_tid, "maps", "re");
    const char *found = NULL;
    size_t line_capacity = 0;
    char *line = NULL;

    if (!maps)
        return -errno;
    while (!found && getline(&line, &line_capacity, maps) > 0)
        found = strstr(line, part);
    if (found)
        snprintf(rest, capacity, "%s", found + strlen(part));
    free(line);
    fclose(maps);
    return found != NULL;
}

int process_has_library(const struct process *process)
{
    return process_has_mapped(process, "/libtier.so");
}

int process_has_mapped(const struct process *process, const char *part)
{
    char rest[1];

    return find_in_maps(process, part, rest, sizeof(rest));
}

bool process_notice(const struct process *process, char *cause, size_t capacity)
{
    char *end;

    if (find_in_maps(process, NOTICE_START, cause, capacity) <= 0)
        return false;
    end = strstr(cause, NOTICE_END "\n");
    if (end)
        *end = '\0';
    cli_make_printable(cause);
    return true;
}
