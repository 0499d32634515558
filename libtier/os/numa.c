#include "os/numa.h"

#include <errno.h>
#include <limits.h>
#include <linux/mempolicy.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "os/log.h"
#include "os/sys.h"

#define MODE_PREFERRED_MANY 5     /* Linux 5.15; not in every linux/mempolicy.h */
#define MASK_BITS (MAX_NODES + 1) /* the kernel ignores the last bit that it is told of */

#define NODES_DIRECTORY "/sys/devices/system/node"
#define ALLOWED_KEY "Mems_allowed_list:\t"

/* How far a node's memory is from the nearest CPUs. */
struct remoteness {
    unsigned distance; /* as numactl shows it; local memory is at 10 */
    double cost;       /* read latency over read bandwidth, or 0 if the firmware gives none */
};

static uint64_t node_bit(int node)
{
    return UINT64_C(1) << node;
}

/* Reads a list such as "0-2,5". */
static uint64_t nodes_in_list(const char *list)
{
    uint64_t nodes = 0;

    for (char *end; *list >= '0' && *list <= '9'; list = end + (*end == ',')) {
        long first = strtol(list, &end, 10);
        long last = *end == '-' ? strtol(end + 1, &end, 10) : first;

        for (; first <= last && first < MAX_NODES; first++)
            nodes |= node_bit((int)first);
    }
    return nodes;
}

static uint64_t nodes_in_state(const char *root, const char *state)
{
    char path[PATH_MAX];
    char text[256];

    snprintf(path, sizeof(path), "%s" NODES_DIRECTORY "/%s", root, state);
    sys_read_file(path, text, sizeof(text));
    return nodes_in_list(text);
}

/* The cpuset's nodes. /proc shows them even where a seccomp filter denies get_mempolicy. */
static uint64_t allowed_nodes(const char *root)
{
    char path[PATH_MAX];
    char text[8 * KIB];
    const char *list;

    snprintf(path, sizeof(path), "%s/proc/self/status", root);
    sys_read_file(path, text, sizeof(text));
    list = strstr(text, ALLOWED_KEY);
    return list ? nodes_in_list(list + strlen(ALLOWED_KEY)) : UINT64_MAX;
}

static char *read_of_node(const char *root, int node, const char *file, char *text, size_t capacity)
{
    char path[PATH_MAX];

    snprintf(path, sizeof(path), "%s" NODES_DIRECTORY "/node%d/%s", root, node, file);
    sys_read_file(path, text, capacity);
    return text;
}

/* A figure from the firmware's table of memory attributes (HMAT), or 0. */
static uint64_t read_attribute(const char *root, int node, const char *name)
{
    char file[64];
    char text[32];

    snprintf(file, sizeof(file), "access0/initiators/%s", name);
    return sys_field(read_of_node(root, node, file, text, sizeof(text)), "");
}

static struct remoteness read_remoteness(const char *root, int node, uint64_t cpu_nodes)
{
    uint64_t bandwidth = read_attribute(root, node, "read_bandwidth");
    struct remoteness remoteness = {.distance = UINT_MAX};
    char text[8 * MAX_NODES];
    char *next = read_of_node(root, node, "distance", text, sizeof(text));

    /* The file has one number for each node that is online. */
    for (uint64_t online = nodes_in_state(root, "online"); online; online &= online - 1) {
        uint64_t distance = strtoul(next, &next, 10);

        if (distance && (cpu_nodes & node_bit(__builtin_ctzll(online))))
            remoteness.distance = (unsigned)min_u64(remoteness.distance, distance);
    }
    if (bandwidth)
        remoteness.cost = (double)read_attribute(root, node, "read_latency") / (double)bandwidth;
    return remoteness;
}

/*
 * The plain distance puts HBM behind local DRAM, as it does CXL memory. Latency over bandwidth
 * tells the two apart, and is what the kernel ranks its own memory tiers by.
 */
static bool is_farther(struct remoteness node, struct remoteness other)
{
    return node.cost > 0 && other.cost > 0 ? node.cost > other.cost
                                           : node.distance > other.distance;
}

static void find_slow_nodes(const char *root, struct topology *topology)
{
    struct remoteness slow[MAX_NODES];
    struct remoteness local =
        read_remoteness(root, __builtin_ctzll(topology->cpu_nodes), topology->cpu_nodes);

    for (uint64_t left = topology->nodes & ~topology->cpu_nodes; left; left &= left - 1) {
        int node = __builtin_ctzll(left);
        struct remoteness remoteness = read_remoteness(root, node, topology->cpu_nodes);
        unsigned at;

        if (!is_farther(remoteness, local))
            continue;
        for (at = topology->slow_count++; at > 0 && is_farther(slow[at - 1], remoteness); at--) {
            slow[at] = slow[at - 1];
            topology->slow_nodes[at] = topology->slow_nodes[at - 1];
        }
        slow[at] = remoteness;
        topology->slow_nodes[at] = (uint8_t)node;
    }
}

void topology_read_under(const char *root, struct topology *topology)
{
    uint64_t nodes = nodes_in_state(root, "has_memory");

    if (nodes & (nodes - 1))
        nodes &= allowed_nodes(root);
    *topology = (struct topology){.nodes = nodes ? nodes : 1};
    if (nodes & (nodes - 1))
        topology->cpu_nodes = nodes & nodes_in_state(root, "has_cpu");
    if (!topology->cpu_nodes)
        topology->cpu_nodes = topology->nodes;
    if (topology->cpu_nodes != topology->nodes)
        find_slow_nodes(root, topology);
}

void topology_read(struct topology *topology)
{
    topology_read_under("", topology);
}

uint64_t topology_fast_nodes(const struct topology *topology)
{
    uint64_t nodes = topology->nodes;

    for (unsigned at = 0; at < topology->slow_count; at++)
        nodes &= ~node_bit(topology->slow_nodes[at]);
    return nodes;
}

unsigned topology_distance(const struct topology *topology, int node)
{
    return read_remoteness("", node, topology->cpu_nodes).distance;
}

static int checked(long result)
{
    if (result == -EPERM || result == -ENOSYS)
        log_warn_once("cannot place memory on NUMA nodes (%s); the kernel will choose them. "
                      "In a container, add CAP_SYS_NICE",
                      sys_error_text(result));
    return result < 0 ? (int)result : 0;
}

static int mode_for(uint64_t nodes)
{
    return nodes & (nodes - 1) ? MODE_PREFERRED_MANY : MPOL_PREFERRED;
}

int nodes_prefer_range(void *start, size_t bytes, uint64_t nodes)
{
    if (!nodes)
        return 0;
    return checked(sys(SYS_mbind, start, bytes, mode_for(nodes), &nodes, MASK_BITS, 0));
}

struct thread_placement nodes_prefer_thread(uint64_t nodes)
{
    struct thread_placement saved = {0};

    saved.changed = nodes &&
                    !checked(sys(SYS_get_mempolicy, &saved.mode, &saved.nodes, MASK_BITS)) &&
                    !checked(sys(SYS_set_mempolicy, mode_for(nodes), &nodes, MASK_BITS));
    return saved;
}

void nodes_restore_thread(const struct thread_placement *saved)
{
    if (saved->changed)
        sys(SYS_set_mempolicy, saved->mode, &saved->nodes, MASK_BITS);
}

int nodes_locate(const void *start, size_t pages, int *node_of_page)
{
    const void *addresses[CHUNK_PAGES];

    for (size_t page = 0; page < pages; page++)
        addresses[page] = (const char *)start + page * sys_page_bytes();
    return checked(sys(SYS_move_pages, 0, pages, addresses, NULL, node_of_page, 0));
}

int nodes_gather(void *start, size_t pages, uint64_t nodes)
{
    void *strays[CHUNK_PAGES];
    int targets[CHUNK_PAGES];
    int found[CHUNK_PAGES];
    size_t count = 0;
    int error = nodes ? nodes_locate(start, pages, found) : 0;

    if (!nodes || error)
        return error;
    for (size_t page = 0; page < pages; page++) {
        if (found[page] < 0 || found[page] >= MAX_NODES || (nodes & node_bit(found[page])))
            continue;
        strays[count] = (char *)start + page * sys_page_bytes();
        targets[count++] = __builtin_ctzll(nodes);
    }
    if (!count)
        return 0;
    return checked(sys(SYS_move_pages, 0, count, strays, targets, found, MPOL_MF_MOVE));
}

uint64_t nodes_latency_ns(uint64_t nodes)
{
    uint64_t slowest_ns = 0;

    for (; nodes; nodes &= nodes - 1)
        slowest_ns =
            max_u64(slowest_ns, read_attribute("", __builtin_ctzll(nodes), "read_latency"));
    return slowest_ns;
}

/* The kernel keeps memory free up to its high watermark, shared among the nodes by size. */
static uint64_t kernel_reserve_bytes(uint64_t node_bytes)
{
    char text[128];
    uint64_t min_kib;

    sys_read_file("/proc/sys/vm/min_free_kbytes", text, sizeof(text));
    min_kib = sys_field(text, "");
    sys_read_file("/proc/meminfo", text, sizeof(text));
    return node_bytes / max_u64(sys_field(text, "MemTotal:"), 1) * min_kib * 3 / 2;
}

int nodes_capacity(uint64_t nodes, uint64_t *available_bytes, uint64_t *total_bytes)
{
    *available_bytes = *total_bytes = 0;
    for (int node = 0; node < MAX_NODES; node++) {
        char path[64];
        char text[2048];
        long length;

        if (!(nodes & node_bit(node)))
            continue;
        snprintf(path, sizeof(path), "/sys/devices/system/node/node%d/meminfo", node);
        length = sys_read_file(path, text, sizeof(text));
        if (length < 0)
            return (int)length;
        *total_bytes += KIB * sys_field(text, "MemTotal:");
        *available_bytes += KIB * sys_field(text, "MemFree:") +
                            KIB * sys_field(text, "Inactive(file):") +
                            KIB * sys_field(text, "Active(file):");
    }
    *available_bytes = excess_u64(*available_bytes, kernel_reserve_bytes(*total_bytes));
    return 0;
}
