#include "background/pressure.h"

#include "os/headroom.h"
#include "os/log.h"
#include "os/sys.h"
#include "os/text.h"
#include "settings/config.h"
#include "space/chunk.h"

/*
 * Left free for all that is not ours. On a small node the kernel takes frames from other nodes when
 * about 7% are left.
 */
#define NODE_RESERVE_DIVISOR 12
#define LIMIT_RESERVE_DIVISOR 8
#define MAX_RESERVE_BYTES GIB

/* However near the limit is, this share of it stays mapped. */
#define FLOOR_DIVISOR 20

/* With more room than this, no burst uses it up between two looks. */
#define FAR_BYTES (512 * MIB)

#define WARNING_GAP_NS (60 * NS_PER_S)

static double pressure;
static _Atomic uint64_t used_bytes, limit_bytes;

static uint64_t reserve_of(struct headroom headroom)
{
    return min_u64(headroom.limit_bytes / LIMIT_RESERVE_DIVISOR, MAX_RESERVE_BYTES);
}

static void note_cgroup(struct headroom cgroup)
{
    static uint64_t due_ns;

    used_bytes = cgroup.limit_bytes ? cgroup.used_bytes : 0;
    limit_bytes = cgroup.limit_bytes;
    if (!cgroup.limit_bytes || cgroup.used_bytes + reserve_of(cgroup) < cgroup.limit_bytes ||
        sys_now_ns() < due_ns)
        return;
    due_ns = sys_now_ns() + WARNING_GAP_NS;
    log_warn("the cgroup uses %s of its %s, so pages are compressed whatever that costs. Raise the "
             "limit, or store less",
             figure_bytes(cgroup.used_bytes).text, figure_bytes(cgroup.limit_bytes).text);
}

struct headroom pressure_headroom(void)
{
    return (struct headroom){limit_bytes, used_bytes};
}

static void limit_nodes(void)
{
    for (unsigned tier = 0; tier < tiers.ram_count; tier++) {
        uint64_t nodes = tiers.list[tier].nodes;
        uint64_t available_bytes, total_bytes, reserve_bytes;

        if (!nodes || nodes == config.topology.nodes ||
            nodes_capacity(nodes, &available_bytes, &total_bytes) < 0)
            continue;
        reserve_bytes = min_u64(total_bytes / NODE_RESERVE_DIVISOR, MAX_RESERVE_BYTES);
        tiers.list[tier].node_limit_pages =
            excess_u64(tier_frames(tier) * page_size + available_bytes, reserve_bytes) / page_size;
        if (tier == 0)
            tiers.fast_nodes_filling = available_bytes < reserve_bytes + FAR_BYTES;
    }
}

/* How many frames all `ram` tiers may hold under this limit. UINT64_MAX while it is far. */
static uint64_t frames_allowed(struct headroom headroom)
{
    uint64_t taken_bytes = headroom.used_bytes + reserve_of(headroom);
    uint64_t frames = 0;

    if (!headroom.limit_bytes || taken_bytes + FAR_BYTES < headroom.limit_bytes)
        return UINT64_MAX;
    for (unsigned tier = 0; tier < tiers.ram_count; tier++)
        frames += tier_frames(tier);
    return max_u64(excess_u64(frames * page_size + headroom.limit_bytes, taken_bytes),
                   headroom.limit_bytes / FLOOR_DIVISOR) /
           page_size;
}

bool pressure_update(void)
{
    struct headroom cgroup =
        domains[DEFAULT_DOMAIN].adaptive ? headroom_of_cgroup() : (struct headroom){0};
    uint64_t free_bytes = excess_u64(cgroup.limit_bytes, cgroup.used_bytes);
    struct headroom nodes = {0};
    uint64_t available_bytes;

    note_cgroup(cgroup);
    limit_nodes();
    /* Once every node is full, only compression is left between the program and the OOM killer. */
    if (tiers.bind_mappings &&
        nodes_capacity(config.topology.nodes, &available_bytes, &nodes.limit_bytes) == 0)
        nodes.used_bytes = excess_u64(nodes.limit_bytes, available_bytes);
    tiers.ram_limit_pages = min_u64(frames_allowed(cgroup), frames_allowed(nodes));
    pressure = (double)excess_u64(cgroup.limit_bytes, 4 * free_bytes) /
               (double)max_u64(cgroup.limit_bytes, 1);
    return cgroup.limit_bytes;
}

double pressure_level(void)
{
    return pressure;
}
