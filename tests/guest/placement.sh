# shellcheck shell=sh
# Gives each test of placement.c and migration.c its settings.

export TIER_POLICY=static
two_nodes=ram@0,ram@1,lz4/zsmalloc

# with TIERS PROGRAM TEST [VARIABLE=VALUE]...
with() {
    tiers=$1 program=$2 name=$3
    shift 3
    env TIER_TIERS="$tiers" "$@" timeout -s KILL 300 "$BUILD/tests/guest/$program" "$name"
}

warns_once_without_numa_calls() {
    with $two_nodes placement tiering_goes_on_without_numa_calls >denied.log 2>&1 ||
        { cat denied.log && false; }
    expect "$(grep -c 'cannot place memory on NUMA nodes' denied.log)" = 1
}

# The kernel turns huge pages off on a machine this small, and refuses a mapping larger than it.
echo always >/sys/kernel/mm/transparent_hugepage/enabled
echo 1 >/proc/sys/vm/overcommit_memory

# eagerly COMMAND...: with a khugepaged that hardly rests, so that it meets moves under way.
eagerly() {
    rest=/sys/kernel/mm/transparent_hugepage/khugepaged/scan_sleep_millisecs
    trap 'echo 10000 >$rest' EXIT
    echo 10 >$rest
    "$@"
}

check with $two_nodes placement the_kernel_leaves_slow_pages_alone
# From here on, only libtier moves pages.
echo 0 >/proc/sys/kernel/numa_balancing

# An empty value leaves the tiers to the topology.
check with '' placement node_1_is_slow
check eagerly with $two_nodes placement node_1_is_slow TIER_MIGRATION=blocking TIER_SHADOW=off
check with ram@1,ram@0,lz4/zsmalloc placement node_1_is_fast
check with ram@0,lz4/zbud@1,zstd/zsmalloc@0 placement pools_lie_on_their_nodes
check warns_once_without_numa_calls
check with $two_nodes placement whole_huge_pages_stay_huge
check eagerly with $two_nodes placement mixed_huge_pages_are_split
check eagerly with $two_nodes placement the_first_move_outlasts_khugepaged
check with $two_nodes migration no_write_is_lost
check with $two_nodes migration clean_pages_demote_without_a_copy
check with $two_nodes migration tpp_promotes_without_a_transaction TIER_INTERVAL=100ms
check with $two_nodes migration shadows_made_apart_demote_together
check with ram@0:8M,ram@1:8M migration shadows_shrink_near_capacity
check with $two_nodes migration a_full_node_takes_no_more
check with $two_nodes migration full_nodes_spill_to_a_compressed_tier TIER_POLICY=auto
