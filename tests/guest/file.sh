# shellcheck shell=sh
# Debian's Redis with a file tier on real file systems, and values that do not compress.

LIMIT_MIB=96
KEYS_PER_MIB=256

mkdir /large /small
until [ -b /dev/nvme0n1 ] && [ -b /dev/nvme0n2 ]; do sleep 0.1; done
# The kernel scans the disks in parallel, and numbers them in whatever order they answer.
large=nvme0n1 small=nvme0n2
[ "$(cat /sys/block/$large/size)" -gt "$(cat /sys/block/$small/size)" ] || large=nvme0n2 small=nvme0n1
mount -t ext4 /dev/$large /large
mount -t ext4 /dev/$small /small

used_mib() {
    df -k "$1" | awk 'NR == 2 { print int($3 / 1024) }'
}

save() {
    redis-cli -s socket bgsave
    while redis-cli -s socket info persistence | grep -q rdb_bgsave_in_progress:1; do
        sleep 1
    done
    redis-cli -s socket info persistence | grep rdb_last_bgsave_status:ok
}

# Every page that leaves has to be in the file, so a page cache would show in memory.current.
frees_memory_by_the_cgroups_account() {
    limit_memory account max
    start LD_PRELOAD="$LIBTIER" TIER_TIERS=ram,lz4,lz4/file@/large TIER_FAST=8M
    client load 0 $((48 * KEYS_PER_MIB)) verify 0 $((48 * KEYS_PER_MIB))
    expect "$(used_mib /large)" -ge 36
    expect "$(field memory.stat file)" -le $((2 << 20))
    expect "$(cat "${cgroup:?}/memory.current")" -le $((30 << 20))
    expect "$(ls /large)" = lost+found
    kill -KILL "${server:?}"
    wait "$server" || true
    until [ "$(used_mib /large)" -le 1 ]; do sleep 0.1; done
}

keeps_the_data_when_the_disk_is_full() {
    start LD_PRELOAD="$LIBTIER" TIER_TIERS=ram,lz4/file@/small TIER_FAST=8M
    client load 0 $((32 * KEYS_PER_MIB))
    until grep -q 'No space left' errors; do
        kill -0 "$server"
        sleep 0.1
    done
    # Reading the values back frees their space, so this comes first.
    expect "$(used_mib /small)" -ge 8
    client verify 0 $((32 * KEYS_PER_MIB))
    expect "$(grep -c 'file tier' errors)" = 1
}

# The console is shown even if the guest runs out of time.
progress() {
    echo "<3>$1" >/dev/kmsg
}

loads_and_saves_five_times_the_limit() {
    keys=$((5 * LIMIT_MIB * KEYS_PER_MIB))
    limit_memory limited ${LIMIT_MIB}M
    DUMPS=/large start LD_PRELOAD="$LIBTIER" TIER_TIERS=ram,lz4,lz4/file@/large
    client load 0 $keys
    progress loaded
    save
    progress saved
    expect "$(stat -c %s /large/dump.rdb)" -ge $((keys * 4080))
    client verify 0 $keys
    expect "$(field memory.events oom_kill)" = 0
}

check frees_memory_by_the_cgroups_account
check keeps_the_data_when_the_disk_is_full
check loads_and_saves_five_times_the_limit
