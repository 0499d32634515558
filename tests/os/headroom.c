/* Reading cgroups' limits, from files laid out as the kernel's are. */
#include <ftw.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "os/headroom.h"
#include "os/numa.h"
#include "support/cold.h"

#define TEMPLATE "/tmp/tier-headroom-XXXXXX"

static char root[] = TEMPLATE;

static int make_root(void **state)
{
    (void)state;
    memcpy(root, TEMPLATE, sizeof(root));
    return !mkdtemp(root);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place)
{
    (void)status;
    (void)type;
    (void)place;
    return remove(path);
}

static int remove_root(void **state)
{
    (void)state;
    return nftw(root, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

static void put(const char *name, const char *text)
{
    char path[PATH_MAX];
    FILE *file;

    snprintf(path, sizeof(path), "%s/%s", root, name);
    for (char *slash = path + strlen(root); (slash = strchr(slash + 1, '/')); *slash = '/') {
        *slash = '\0';
        mkdir(path, 0700);
    }
    file = fopen(path, "we");
    assert_non_null(file);
    fputs(text, file);
    fclose(file);
}

static void assert_headroom(uint64_t limit_bytes, uint64_t used_bytes)
{
    struct headroom headroom = headroom_of_cgroup_under(root);

    assert_int_equal(headroom.limit_bytes, limit_bytes);
    assert_int_equal(headroom.used_bytes, used_bytes);
}

static void what_the_kernel_can_drop_is_not_in_use(void **state)
{
    (void)state;
    put("proc/self/cgroup", "0::/service\n");
    put("sys/fs/cgroup/service/memory.max", "50000\n");
    put("sys/fs/cgroup/service/memory.high", "max\n");
    put("sys/fs/cgroup/service/memory.current", "49000\n");
    put("sys/fs/cgroup/service/memory.stat", "anon 20000\nfile 3000\ninactive_file 1000\n"
                                             "active_file 2000\nslab_reclaimable 25000\n"
                                             "slab_unreclaimable 1000\nslab 26000\n");
    assert_headroom(50000, 21000);
}

static void the_nearest_limit_counts(void **state)
{
    (void)state;
    put("proc/self/cgroup", "0::/slice/service\n");
    put("sys/fs/cgroup/slice/service/memory.max", "50000\n");
    put("sys/fs/cgroup/slice/service/memory.current", "49000\n");
    put("sys/fs/cgroup/slice/service/memory.stat", "anon 9000\nslab_reclaimable 40000\n");
    put("sys/fs/cgroup/slice/memory.high", "90000\n");
    put("sys/fs/cgroup/slice/memory.current", "80000\n");
    assert_headroom(90000, 80000);
}

static void version_1(void **state)
{
    (void)state;
    put("proc/self/cgroup", "4:memory:/service\n0::/\n");
    put("sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n");
    assert_headroom(0, 0);
    put("sys/fs/cgroup/memory/service/memory.limit_in_bytes", "50000\n");
    put("sys/fs/cgroup/memory/service/memory.usage_in_bytes", "40000\n");
    put("sys/fs/cgroup/memory/service/memory.stat",
        "cache 9\nactive_file 9\ntotal_inactive_file 1000\ntotal_active_file 2000\n");
    assert_headroom(50000, 37000);
}

static void a_parent_that_a_container_cannot_see(void **state)
{
    (void)state;
    put("proc/self/cgroup", "5:cpuset:/memory:x\n4:hugetlb,memory:/pods/pod/server\n");
    put("sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n");
    put("sys/fs/cgroup/memory/memory.usage_in_bytes", "40000\n");
    put("sys/fs/cgroup/memory/memory.stat", "hierarchical_memory_limit 9223372036854771712\n");
    assert_headroom(0, 0);
    put("sys/fs/cgroup/memory/memory.stat",
        "cache 9\nhierarchical_memory_limit 50000\n"
        "hierarchical_memsw_limit 70000\ntotal_active_file 2000\n");
    assert_headroom(50000, 38000);
}

static void the_least_cpu_quota_counts(void **state)
{
    (void)state;
    assert_int_equal(headroom_cpus_under(root), UINT_MAX);
    put("proc/self/cgroup", "0::/slice/service\n");
    put("sys/fs/cgroup/slice/service/cpu.max", "max 100000\n");
    assert_int_equal(headroom_cpus_under(root), UINT_MAX);
    put("sys/fs/cgroup/slice/service/cpu.max", "400000 50000\n");
    assert_int_equal(headroom_cpus_under(root), 8);
    put("sys/fs/cgroup/slice/cpu.max", "250000 100000\n");
    assert_int_equal(headroom_cpus_under(root), 2);
    put("proc/self/cgroup", "0::/\n");
    put("sys/fs/cgroup/cpu.max", "10000 100000\n");
    assert_int_equal(headroom_cpus_under(root), 1);
}

static void a_cpu_quota_in_version_1(void **state)
{
    (void)state;
    put("proc/self/cgroup", "5:cpuset:/other\n3:cpuacct,cpu:/service\n0::/\n");
    put("sys/fs/cgroup/cpu/service/cpu.cfs_period_us", "100000\n");
    put("sys/fs/cgroup/cpu/service/cpu.cfs_quota_us", "-1\n");
    assert_int_equal(headroom_cpus_under(root), UINT_MAX);
    put("sys/fs/cgroup/cpu/service/cpu.cfs_quota_us", "300000\n");
    assert_int_equal(headroom_cpus_under(root), 3);
}

static void the_fullest_task_limit_counts(void **state)
{
    (void)state;
    put("proc/self/cgroup", "0::/slice/service\n");
    put("sys/fs/cgroup/slice/service/pids.max", "max\n");
    put("sys/fs/cgroup/slice/service/pids.current", "8\n");
    assert_true(headroom_task_share_under(root, 2) == 0);
    put("sys/fs/cgroup/slice/service/pids.max", "40\n");
    assert_true(headroom_task_share_under(root, 2) == 0.25);
    put("sys/fs/cgroup/slice/pids.max", "1000\n");
    put("sys/fs/cgroup/slice/pids.current", "498\n");
    assert_true(headroom_task_share_under(root, 2) == 0.5);
}

#define NODES "sys/devices/system/node/"

static void assert_nodes(uint64_t fast_nodes, const char *slow_nodes)
{
    char found[MAX_NODES + 1] = "";
    struct topology topology;

    topology_read_under(root, &topology);
    for (unsigned at = 0; at < topology.slow_count; at++)
        found[at] = (char)('0' + topology.slow_nodes[at]);
    assert_int_equal(topology_fast_nodes(&topology), fast_nodes);
    assert_string_equal(found, slow_nodes);
}

/* Two sockets, HBM as node 3, and CXL memory as nodes 4 and 5. Node 2 is offline. */
static void nodes_are_ranked_by_distance(void **state)
{
    (void)state;
    assert_nodes(0x1, "");
    put(NODES "online", "0-1,3-5\n");
    put(NODES "has_memory", "0-1,3-5\n");
    put(NODES "has_cpu", "0-1\n");
    put(NODES "node0/distance", "10 21 13 30 24\n");
    put(NODES "node3/distance", "13 23 10 40 40\n");
    put(NODES "node4/distance", "30 40 40 10 40\n");
    put(NODES "node5/distance", "24 14 40 40 10\n");
    assert_nodes(0x3, "354");

    put(NODES "node0/access0/initiators/read_latency", "110\n");
    put(NODES "node0/access0/initiators/read_bandwidth", "250000\n");
    put(NODES "node3/access0/initiators/read_latency", "130\n");
    put(NODES "node3/access0/initiators/read_bandwidth", "700000\n");
    put(NODES "node4/access0/initiators/read_latency", "250\n");
    put(NODES "node4/access0/initiators/read_bandwidth", "60000\n");
    assert_nodes(0xb, "54");
    put(NODES "node5/access0/initiators/read_latency", "400\n");
    put(NODES "node5/access0/initiators/read_bandwidth", "30000\n");
    assert_nodes(0xb, "45");

    put("proc/self/status", "Mems_allowed:\t21\nMems_allowed_list:\t0,5\n");
    assert_nodes(0x1, "5");
    put("proc/self/status", "Mems_allowed_list:\t4-5\n");
    assert_nodes(0x30, "");
}

#define IN_NEW_ROOT(test) cmocka_unit_test_setup_teardown(test, make_root, remove_root)

int main(void)
{
    const struct CMUnitTest tests[] = {
        IN_NEW_ROOT(what_the_kernel_can_drop_is_not_in_use),
        IN_NEW_ROOT(the_nearest_limit_counts),
        IN_NEW_ROOT(version_1),
        IN_NEW_ROOT(nodes_are_ranked_by_distance),
        IN_NEW_ROOT(a_parent_that_a_container_cannot_see),
        IN_NEW_ROOT(the_least_cpu_quota_counts),
        IN_NEW_ROOT(a_cpu_quota_in_version_1),
        IN_NEW_ROOT(the_fullest_task_limit_counts),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
