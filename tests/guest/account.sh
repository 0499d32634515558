# shellcheck shell=sh
# Each mechanism under each setting of huge pages, judged by memory.current.

# charged MECHANISM SETTING huge|small
charged() {
    group=/sys/fs/cgroup/$1-$2
    mkdir "$group"
    echo "$2" >/sys/kernel/mm/transparent_hugepage/enabled
    echo 0 >"$group/cgroup.procs"
    "$BUILD/tests/under" "$1" "$BUILD/tests/guest/account" "$group/memory.current" "$3"
}

for mechanism in uffd sigbus sigsegv; do
    check charged $mechanism always huge
    check charged $mechanism madvise huge
    check charged $mechanism never small
done
