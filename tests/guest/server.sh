# shellcheck shell=sh
# Starts and asks Debian's Redis. Comes before the scripts that need it.

# limit_memory NAME LIMIT: sets `cgroup`, a new one that the next server joins.
limit_memory() {
    cgroup=/sys/fs/cgroup/$1
    mkdir "$cgroup"
    echo "$2" >"$cgroup/memory.max"
}

# field FILE NAME: from one of the cgroup's files.
field() {
    awk -v name="$2" '$1 == name { print $2 }' "$cgroup/$1"
}

# start [VARIABLE=VALUE]...: sets `server`. Its messages go to `errors`, and snapshots to $DUMPS.
start() {
    rm -f socket
    (
        [ -z "$cgroup" ] || echo 0 >"$cgroup/cgroup.procs"
        exec env "$@" redis-server --port 0 --unixsocket "$PWD/socket" --save '' \
            --enable-debug-command local --dir "${DUMPS:-.}" --logfile "$PWD/redis.log" 2>errors
    ) &
    server=$!
    trap 'cat errors; kill -KILL $server 2>/dev/null || true' EXIT
    until [ -S socket ]; do
        kill -0 $server
        sleep 0.1
    done
}

# client COMMAND...: every value is just under 4 KiB, and is checked when it is read.
client() {
    "$BUILD/bench/programs/load" redis socket "$RECORDS" 4080 "$@" </dev/null
}
