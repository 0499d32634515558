# shellcheck shell=sh
# A host with swap, KSM and huge pages for everything, on a kernel that has faults in them.

guest=$BUILD/tests/guest
limited="timeout -s KILL 300"

echo lz4 >/sys/block/zram0/comp_algorithm
echo 256M >/sys/block/zram0/disksize
mkswap /dev/zram0 >/dev/null
swapon /dev/zram0
echo always >/sys/kernel/mm/transparent_hugepage/enabled
echo 1 >/sys/kernel/mm/ksm/run

# doctor_says NAME VALUE
doctor_says() {
    "$BUILD/libtier/cli/tier" doctor --json >doctor.json || true
    grep "\"$1\": $2" doctor.json || { cat doctor.json && false; }
}

static() {
    TIER_POLICY=static $limited "$@"
}

# tortured ENGINE COMMAND...: in a cgroup whose pages are sent to swap all the while.
tortured() {
    group=/sys/fs/cgroup/$1
    mkdir "$group"
    while [ -d "$group" ] && sleep 1; do
        echo 4M 2>/dev/null >"$group/memory.reclaim" || true
    done &
    reclaimer=$!
    swapped=$(sed -n 's/^pswpout //p' /proc/vmstat)
    status=0
    (
        echo 0 >"$group/cgroup.procs"
        export TIER_ENGINE="$1" TIER_HEAP=all TIER_FAST=12M TIER_INTERVAL=250ms
        shift
        $limited "$@"
    ) || status=$?
    kill $reclaimer
    expect $status = 0
    expect "$(sed -n 's/^pswpout //p' /proc/vmstat)" -gt "$swapped"
}

check static "$guest/reclaim" ksm
case $(uname -r) in
6.1.*)
    check doctor_says uffd_move false
    check doctor_says ksm_is_safe false
    # KSM would end tiering here.
    check tortured uffd "$BUILD/tests/system/torture"
    ;;
*)
    check doctor_says uffd_move true
    check doctor_says move_refuses_pinned_huge_pages false
    check static "$guest/reclaim" swap
    check static "$guest/in_flight" huge
    check static "$guest/in_flight" nfs
    check tortured uffd "$guest/reclaim" merged "$BUILD/tests/system/torture"
    check tortured mprotect "$guest/reclaim" merged "$BUILD/tests/system/torture"
    ;;
esac
