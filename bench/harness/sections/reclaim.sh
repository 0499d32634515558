# shellcheck shell=sh disable=SC2153
# Runs in the guest of reclaim.py. For each step that counts it prints the percent aimed at, the
# bytes held, the bytes before any reclaim, and the pages that were read back.
set -e

# There is no read-ahead, since a page costs the same alone.
echo zstd >/sys/block/zram0/comp_algorithm
echo 4G >/sys/block/zram0/disksize
mkswap /dev/zram0 >/dev/null
swapon /dev/zram0
echo 0 >/proc/sys/vm/page-cluster
echo never >/sys/kernel/mm/transparent_hugepage/enabled

cgroup=/sys/fs/cgroup/redis
mkdir $cgroup
(
    echo 0 >$cgroup/cgroup.procs
    exec redis-server --port 0 --unixsocket /tmp/socket --save '' --logfile /tmp/log
) &
until [ -S socket ]; do sleep 0.1; done
mkfifo commands answers
"$LOAD" redis socket "$RECORDS" 0 <commands >answers &
exec 5>commands 6<answers

ask() {
    echo "$*" >&5
    read -r _ <&6
}

held() {
    echo $(($(cat $cgroup/memory.current) + $(awk '{ print $3 }' /sys/block/zram0/mm_stat)))
}

misses() {
    awk '$1 == "pswpin" { print $2 }' /proc/vmstat
}

# A page frees less than its size, so this comes near the target step by step.
reclaim_to() {
    echo 1 >/sys/block/zram0/compact
    while excess=$(($(held) - $1)) && [ $excess -gt $((whole / 1000)) ] &&
        echo $excess 2>/dev/null >$cgroup/memory.reclaim; do
        :
    done
}

ask load 0 "$KEYS"
ask traffic "$TRAFFIC"
for _ in $(seq "$WARMING_STEPS"); do
    ask pace 1000 0
done
whole=$(held)
unmeasured=$((LEARNING_STEPS + SETTLING_STEPS))
for percent in $PERCENTS; do
    reclaim_to $((whole * percent / 100))
    if [ "$percent" = 0 ]; then
        echo 1 >/sys/block/zram0/compact
        echo step 0 "$(held)" "$whole" 0
        continue
    fi
    for step in $(seq $((unmeasured + MEASURED_STEPS))); do
        before=$(misses)
        ask pace 1000 0
        [ "$step" -le "$unmeasured" ] ||
            echo step "$percent" "$(held)" "$whole" $(($(misses) - before))
        reclaim_to $((whole * percent / 100))
    done
    unmeasured=$SETTLING_STEPS
done
