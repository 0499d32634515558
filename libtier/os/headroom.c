#include "os/headroom.h"

#include <limits.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "os/sys.h"
#include "os/text.h"

/* Version 1 spells "no limit" as a number just under 2^63. */
#define UNLIMITED_BYTES (UINT64_C(1) << 62)

#define CGROUP_MOUNT "/sys/fs/cgroup"

/* One of the cgroups that the process is in, on the way up from its own. */
struct group {
    bool is_version_1;
    size_t mount_length; /* of the start of `directory` */
    char directory[PATH_MAX];
};

static const struct memory_files {
    const char *limits[2];
    const char *usage;
    /* In memory.stat. Version 1 does not say how much of its kernel memory is reclaimable. */
    const char *reclaimable_keys[3];
} version_1_files = {{"memory.limit_in_bytes"},
                     "memory.usage_in_bytes",
                     {"\ntotal_active_file ", "\ntotal_inactive_file "}},
  version_2_files = {{"memory.max", "memory.high"},
                     "memory.current",
                     {"\nactive_file ", "\ninactive_file ", "\nslab_reclaimable "}};

static const char *read_in(const char *directory, const char *name, char *text, size_t capacity)
{
    char path[PATH_MAX + 32];

    snprintf(path, sizeof(path), "%s/%s", directory, name);
    sys_read_file(path, text, capacity);
    return text;
}

static uint64_t number_in(const struct group *group, const char *name)
{
    char text[32];

    return sys_field(read_in(group->directory, name, text, sizeof(text)), "");
}

/* Each line is ID:CONTROLLERS:PATH. Returns the path of the line that lists the controller. */
static const char *version_1_path(const char *lines, const char *controller)
{
    size_t length = strlen(controller);

    for (const char *at = lines; *at; at += *at == '\n') {
        for (at += strcspn(at, ":\n"); *at == ':' || *at == ','; at += strcspn(at, ",:/\n")) {
            at++;
            if (strncmp(at, controller, length) == 0 && strcspn(at, ",:") == length)
                return strchr(at, '/');
        }
        at += strcspn(at, "\n");
    }
    return NULL;
}

/* Finds the process's own group. False if it has none with that controller. */
static bool group_find(const char *root, const char *controller, struct group *group)
{
    struct text directory = text_over(group->directory, sizeof(group->directory));
    char lines[4096];
    const char *path;

    path = version_1_path(read_in(root, "proc/self/cgroup", lines, sizeof(lines)), controller);
    group->is_version_1 = path;
    if (!path && (path = strstr(lines, "0::/")))
        path += strlen("0::");
    if (!path)
        return false;
    text_add(&directory, "%s" CGROUP_MOUNT, root);
    if (group->is_version_1)
        text_add(&directory, "/%s", controller);
    group->mount_length = directory.length;
    if (strcspn(path, "\n") > 1)
        text_add(&directory, "%.*s", (int)strcspn(path, "\n"), path);
    return true;
}

/* A container may see its own group at the mount point, so that is the last one visited. */
static bool group_ascend(struct group *group)
{
    char *slash = strrchr(group->directory + group->mount_length, '/');

    if (slash)
        *slash = '\0';
    return slash;
}

/*
 * Version 1 reports the least limit of all groups above, including those that a container cannot
 * see. The true root, which alone has a release_agent, has no limit and is costly to ask.
 */
static uint64_t hidden_limit_bytes(const struct group *group)
{
    char text[4096];

    if (!group->is_version_1 || group->directory[group->mount_length] ||
        *read_in(group->directory, "release_agent", text, sizeof(text)))
        return 0;
    return sys_field(read_in(group->directory, "memory.stat", text, sizeof(text)),
                     "hierarchical_memory_limit ");
}

/* 0 stands for no limit. */
static uint64_t lower_limit(uint64_t limit, uint64_t other)
{
    return other && other < UNLIMITED_BYTES && (!limit || other < limit) ? other : limit;
}

static struct headroom read_memory(const struct group *group)
{
    const struct memory_files *files = group->is_version_1 ? &version_1_files : &version_2_files;
    struct headroom level = {.limit_bytes = lower_limit(0, hidden_limit_bytes(group))};
    char text[4096];

    for (size_t at = 0; at < ARRAY_SIZE(files->limits) && files->limits[at]; at++)
        level.limit_bytes = lower_limit(level.limit_bytes, number_in(group, files->limits[at]));
    if (!level.limit_bytes)
        return level;
    level.used_bytes = number_in(group, files->usage);
    read_in(group->directory, "memory.stat", text, sizeof(text));
    for (size_t at = 0; at < ARRAY_SIZE(files->reclaimable_keys); at++)
        if (files->reclaimable_keys[at])
            level.used_bytes =
                excess_u64(level.used_bytes, sys_field(text, files->reclaimable_keys[at]));
    return level;
}

static uint64_t left_bytes(struct headroom headroom)
{
    return headroom.limit_bytes ? excess_u64(headroom.limit_bytes, headroom.used_bytes)
                                : UINT64_MAX;
}

struct headroom headroom_of_cgroup_under(const char *root)
{
    struct headroom tightest = {0};
    struct group group;

    for (bool more = group_find(root, "memory", &group); more; more = group_ascend(&group)) {
        struct headroom level = read_memory(&group);

        if (left_bytes(level) < left_bytes(tightest))
            tightest = level;
    }
    return tightest;
}

/* For no quota, version 2 writes "max" and version 1 writes -1. */
static uint64_t read_cpus(const struct group *group)
{
    char text[64];
    uint64_t quota_us, period_us;

    read_in(group->directory, group->is_version_1 ? "cpu.cfs_quota_us" : "cpu.max", text,
            sizeof(text));
    if (*text < '1' || *text > '9')
        return UINT64_MAX;
    quota_us = sys_field(text, "");
    period_us = group->is_version_1 ? number_in(group, "cpu.cfs_period_us") : sys_field(text, " ");
    return period_us ? max_u64(quota_us / period_us, 1) : UINT64_MAX;
}

unsigned headroom_cpus_under(const char *root)
{
    uint64_t cpus = UINT_MAX;
    struct group group;

    for (bool more = group_find(root, "cpu", &group); more; more = group_ascend(&group))
        cpus = min_u64(cpus, read_cpus(&group));
    return (unsigned)cpus;
}

unsigned headroom_cpus(void)
{
    return headroom_cpus_under("");
}

struct headroom headroom_of_cgroup(void)
{
    return headroom_of_cgroup_under("");
}

double headroom_task_share_under(const char *root, unsigned more)
{
    struct group group;
    double share = 0;

    for (bool found = group_find(root, "pids", &group); found; found = group_ascend(&group)) {
        uint64_t limit = number_in(&group, "pids.max");

        if (limit)
            share = fmax(share, (double)(number_in(&group, "pids.current") + more) / (double)limit);
    }
    return share;
}

uint64_t headroom_free_bytes(void)
{
    char text[512];
    uint64_t machine_bytes = sys_read_file("/proc/meminfo", text, sizeof(text)) > 0
                                 ? KIB * sys_field(text, "MemAvailable:")
                                 : UINT64_MAX;

    return min_u64(machine_bytes, left_bytes(headroom_of_cgroup()));
}
