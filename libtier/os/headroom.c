#include "os/headroom.h"

#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "os/sys.h"

/* Version 1 spells "no limit" as a number just under 2^63. */
#define UNLIMITED_BYTES (UINT64_C(1) << 62)

static const struct hierarchy {
    const char *membership; /* what precedes the path in /proc/self/cgroup */
    const char *mount;
    const char *limits[2];
    const char *usage;
    /* In memory.stat. Version 1 does not say how much of its kernel memory is reclaimable. */
    const char *reclaimable_keys[3];
} hierarchies[] = {
    {":memory:",
     "/sys/fs/cgroup/memory",
     {"memory.limit_in_bytes"},
     "memory.usage_in_bytes",
     {"\ntotal_active_file ", "\ntotal_inactive_file "}},
    {"0::",
     "/sys/fs/cgroup",
     {"memory.max", "memory.high"},
     "memory.current",
     {"\nactive_file ", "\ninactive_file ", "\nslab_reclaimable "}},
};

static const char *read_in(const char *directory, const char *name, char *text, size_t capacity)
{
    char path[PATH_MAX + 32];

    snprintf(path, sizeof(path), "%s/%s", directory, name);
    sys_read_file(path, text, capacity);
    return text;
}

static struct headroom read_level(const struct hierarchy *hierarchy, const char *directory)
{
    struct headroom level = {0};
    char text[4096];

    for (size_t at = 0; at < ARRAY_SIZE(hierarchy->limits) && hierarchy->limits[at]; at++) {
        uint64_t limit =
            sys_field(read_in(directory, hierarchy->limits[at], text, sizeof(text)), "");

        if (limit && limit < UNLIMITED_BYTES && (!level.limit_bytes || limit < level.limit_bytes))
            level.limit_bytes = limit;
    }
    if (!level.limit_bytes)
        return level;
    level.used_bytes = sys_field(read_in(directory, hierarchy->usage, text, sizeof(text)), "");
    read_in(directory, "memory.stat", text, sizeof(text));
    for (size_t at = 0; at < ARRAY_SIZE(hierarchy->reclaimable_keys); at++)
        if (hierarchy->reclaimable_keys[at])
            level.used_bytes =
                excess_u64(level.used_bytes, sys_field(text, hierarchy->reclaimable_keys[at]));
    return level;
}

static uint64_t left_bytes(struct headroom headroom)
{
    return headroom.limit_bytes ? excess_u64(headroom.limit_bytes, headroom.used_bytes)
                                : UINT64_MAX;
}

/* A container may see its own group at the mount point, so the walk ends there. */
static struct headroom walk_up(const char *root, const struct hierarchy *hierarchy,
                               const char *group)
{
    struct headroom tightest = {0};
    char directory[PATH_MAX];
    char *slash;

    snprintf(directory, sizeof(directory), "%s%s%.*s", root, hierarchy->mount,
             (int)strcspn(group, "\n"), group);
    do {
        struct headroom level = read_level(hierarchy, directory);

        if (left_bytes(level) < left_bytes(tightest))
            tightest = level;
        slash = strrchr(directory + strlen(root) + strlen(hierarchy->mount), '/');
        if (slash)
            *slash = '\0';
    } while (slash);
    return tightest;
}

struct headroom headroom_of_cgroup_under(const char *root)
{
    char text[4096];

    read_in(root, "proc/self/cgroup", text, sizeof(text));
    for (size_t at = 0; at < ARRAY_SIZE(hierarchies); at++) {
        const char *line = strstr(text, hierarchies[at].membership);

        if (line)
            return walk_up(root, &hierarchies[at], line + strlen(hierarchies[at].membership));
    }
    return (struct headroom){0};
}

struct headroom headroom_of_cgroup(void)
{
    return headroom_of_cgroup_under("");
}

uint64_t headroom_free_bytes(void)
{
    char text[512];
    uint64_t machine_bytes = sys_read_file("/proc/meminfo", text, sizeof(text)) > 0
                                 ? KIB * sys_field(text, "MemAvailable:")
                                 : UINT64_MAX;

    return min_u64(machine_bytes, left_bytes(headroom_of_cgroup()));
}
