#include "cli/fleet.h"

#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cli/cli.h"

/* One process that does not answer must not hold up the list. */
#define PATIENCE_MS 500

bool member_is_young_child(const struct member *member)
{
    return strcmp(member->status.choice, STATUS_YOUNG_CHILD) == 0;
}

static struct member *ask(pid_t pid)
{
    struct process process;
    struct member *member;

    if (!pid || !process_find(pid, &process) || !process.control_tid)
        return NULL;
    member = cli_resize(NULL, 1, sizeof(*member));
    member->process = process;
    member->next = NULL;
    if (client_status(&process, PATIENCE_MS, &member->reply, &member->status) == EXIT_SUCCESS)
        return member;
    free(member);
    return NULL;
}

static void adopt(struct member **first, struct member *child)
{
    struct member **at = first;

    while (*at && (*at)->process.pid != child->process.parent_pid)
        at = &(*at)->next;
    at = *at ? &(*at)->next : at;
    child->next = *at;
    *at = child;
}

struct member *fleet_list(void)
{
    struct member *first = NULL, **end = &first, *children = NULL;
    DIR *proc = opendir("/proc");

    if (!proc)
        cli_exit(EXIT_FAILURE, "cannot read /proc: %s", strerror(errno));
    for (const struct dirent *entry; (entry = readdir(proc));) {
        struct member *member = ask(process_id_of(entry->d_name));

        if (member && member_is_young_child(member)) {
            member->next = children;
            children = member;
        } else if (member) {
            *end = member;
            end = &member->next;
        }
    }
    closedir(proc);
    for (struct member *next; children; children = next) {
        next = children->next;
        adopt(&first, children);
    }
    return first;
}

void fleet_free(struct member *first)
{
    for (struct member *next; first; first = next) {
        next = first->next;
        free(first);
    }
}
