# shellcheck shell=sh
# Debian's Redis in the arm64 guest.

# The libraries alone take up 14 MiB of RSS, so a smaller heap could not fall to 0.35.
KEYS=45000

ask() {
    redis-cli -s socket "$@"
}

rss_kib() {
    awk '$1 == "VmRSS:" { print $2 }' "/proc/${server:?}/status"
}

stop() {
    kill "$server"
    wait "$server"
}

# idle_redis_shrinks MECHANISM
idle_redis_shrinks() {
    start
    client load 0 $KEYS
    untiered_kib=$(rss_kib)
    digest=$(ask debug digest)
    expect ${#digest} = 40
    stop

    # An emulated miss costs twenty times as much, so the budget is twenty times the default.
    start "$BUILD/tests/under" "$1" env LD_PRELOAD="$LIBTIER" TIER_SLOWDOWN=100%
    client load 0 $KEYS
    until [ $(($(rss_kib) * 100)) -le $((untiered_kib * 35)) ]; do
        sleep 1
    done
    echo "RSS fell to $(rss_kib) KiB of $untiered_kib"
    expect "$(ask debug digest)" = "$digest"
    stop
}

large_pages_leave_redis_alone() {
    start LD_PRELOAD="$LIBTIER" TIER_FAST=4M
    client load 0 4000 verify 0 4000
    expect "$(rss_kib)" -gt 16000
    expect "$(wc -l <errors)" = 1
    grep "pages are not of 4 KiB" errors
    stop
    # This has glibc's malloc, and prints what it finds of each function.
    "$BUILD/tests/heap/edges-glibc" glibc >plain
    LD_PRELOAD="$LIBTIER" "$BUILD/tests/heap/edges-glibc" glibc | cmp - plain
    status=0
    "$BUILD/libtier/cli/tier" doctor >report || status=$?
    expect $status = 1
    grep "pages are of 16 KiB" report
}
