#include "os/numa.h"

#include <errno.h>
#include <limits.h>
#include <numa.h>
#include <numaif.h>
#include <stdio.h>

#include "os/log.h"
#include "os/sys.h"

#define MODE_PREFERRED_MANY 5     /* Linux 5.15; not in every numaif.h */
#define MASK_BITS (MAX_NODES + 1) /* the kernel ignores the last bit that it is told of */

static uint64_t node_bit(int node)
{
    return UINT64_C(1) << node;
}

static int distance_to_cpus(const struct topology *topology, int node)
{
    int nearest = INT_MAX;

    for (int from = 0; from < MAX_NODES; from++)
        if ((topology->cpu_nodes & node_bit(from)) && numa_distance(from, node) < nearest)
            nearest = numa_distance(from, node);
    return nearest;
}

static void add_slow_node(struct topology *topology, int node)
{
    int distance = distance_to_cpus(topology, node);
    unsigned at = topology->slow_count++;

    for (; at > 0 && distance_to_cpus(topology, topology->slow_nodes[at - 1]) > distance; at--)
        topology->slow_nodes[at] = topology->slow_nodes[at - 1];
    topology->slow_nodes[at] = (uint8_t)node;
}

void topology_read(struct topology *topology)
{
    struct bitmask *cpus;

    *topology = (struct topology){.nodes = 1, .cpu_nodes = 1};
    /* libnuma fills this in from the cpuset when it is loaded, even where NUMA calls are denied. */
    if (!numa_all_nodes_ptr || numa_max_node() < 1)
        return;
    *topology = (struct topology){0};
    cpus = numa_allocate_cpumask();
    for (int node = 0; node <= numa_max_node() && node < MAX_NODES; node++) {
        if (!numa_bitmask_isbitset(numa_all_nodes_ptr, (unsigned)node))
            continue;
        topology->nodes |= node_bit(node);
        if (numa_node_to_cpus(node, cpus) != 0 || numa_bitmask_weight(cpus) > 0)
            topology->cpu_nodes |= node_bit(node);
    }
    numa_free_cpumask(cpus);
    if (!topology->nodes)
        topology->nodes = 1;
    if (!topology->cpu_nodes)
        topology->cpu_nodes = topology->nodes;
    for (int node = 0; node < MAX_NODES; node++)
        if (topology->nodes & ~topology->cpu_nodes & node_bit(node))
            add_slow_node(topology, node);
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

    for (; nodes; nodes &= nodes - 1) {
        char path[96];
        char text[32];

        snprintf(path, sizeof(path),
                 "/sys/devices/system/node/node%d/access0/initiators/read_latency",
                 __builtin_ctzll(nodes));
        sys_read_file(path, text, sizeof(text));
        slowest_ns = max_u64(slowest_ns, sys_field(text, ""));
    }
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

/* numa_node_size64() would count the page cache as taken. */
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
