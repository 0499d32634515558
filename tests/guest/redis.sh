# shellcheck shell=sh
# Debian's Redis under preload, with real records.

mib_on_node() {
    grep -v file= "/proc/${server:?}/numa_maps" | grep -o " N$1=[0-9]*" |
        awk -F = '{ pages += $2 } END { print int(pages / 256) }'
}

spreads_over_both_nodes_and_a_pool() {
    start LD_PRELOAD="$LIBTIER" TIER_TIERS=ram@0:8M,ram@1:8M,lz4/zsmalloc@0
    client load 0 10240
    # Of 40 MiB, what is on neither node can only be compressed.
    until [ "$(mib_on_node 1)" -ge 4 ] && [ $(($(mib_on_node 0) + $(mib_on_node 1))) -lt 40 ]; do
        kill -0 "$server"
        sleep 0.2
    done
    expect "$(mib_on_node 0)" -ge 4
    expect "$(mib_on_node 1)" -le 10
    client verify 0 10240
}

LIMIT_MIB=64
LIMIT_KEYS=$((LIMIT_MIB * 256 * 3 / 2))

is_killed_at_the_limit_without_libtier() {
    limit_memory plain ${LIMIT_MIB}M
    start
    client load 0 $LIMIT_KEYS || true
    expect "$(field memory.events oom_kill)" -ge 1
}

holds_half_as_much_again_as_the_limit() {
    limit_memory tiered ${LIMIT_MIB}M
    start LD_PRELOAD="$LIBTIER"
    client load 0 $LIMIT_KEYS verify 0 $LIMIT_KEYS
    expect "$(field memory.events oom_kill)" = 0
    grep "Raise the limit" errors
}

check spreads_over_both_nodes_and_a_pool
check is_killed_at_the_limit_without_libtier
check holds_half_as_much_again_as_the_limit
