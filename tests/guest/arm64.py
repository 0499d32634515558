"""Runs the tests of a cross build in an emulated arm64 machine. scripts/test-arm64 calls this.

    arm64.py BUILD SYSROOT KERNEL LARGE_PAGE_KERNEL [--quick] [TEST]...

The guest has busybox, Redis and no Python, so it runs those tests that are compiled programs.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from guest import tool
from run import write_records

HERE = Path(__file__).resolve().parent
MECHANISMS = ["uffd", "sigbus", "sigsegv"]

# These replay policies or wait for one to settle, which takes long and is the same on any CPU.
LEFT_OUT_SUITES = {"policy", "background"}

# These repeat other tests with other settings, or fill so much memory that they take many minutes.
LEFT_OUT = re.compile(r".*-linked-.*|.*-without-move|torture-(?!default).*|(exhaustion|sparse)-.*")

# These run by every mechanism. In other suites, each test takes the next mechanism in turn.
EVERY_MECHANISM = {"engine", "interpose", "torture"}

# What differs between the CPUs, and a little of the rest.
QUICK = re.compile(r"os|hiding-uffd|arm64-.*|(signals|stacks)-preloaded-sigbus|large-pages"
                   r"|(calls|processes)-preloaded-sigsegv|torture-default-uffd")

# Emulation is this much slower, at the worst.
TIMEOUT_FACTOR = 5

INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin HOME=/tmp
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mkdir /dev/shm /dev/pts
mount -t devpts devpts /dev/pts
ln -s /proc/self/fd /dev/fd
chmod 755 /
chmod 1777 /tmp /var/tmp /dev/shm
ip link set lo up
lane() {
    while read -r name seconds; do
        mkdir "/tmp/$name" 2>/dev/null || continue
        started=$(date +%s)
        cd "/tmp/$name"
        timeout -s KILL "$seconds" sh "/jobs/$name" </dev/null >"/tmp/$name.log" 2>&1
        status=$?
        {
            [ $status = 0 ] || grep -v -e '^. RUN ' -e '^.  *OK ' "/tmp/$name.log" | tail -n 40
            grep -e '^skipped' -e '^RSS' "/tmp/$name.log"
            echo "@ $name $status $(($(date +%s) - started))"
        } >"/tmp/$name.out"
        cat "/tmp/$name.out"
    done </list
}
lane &
lane
wait
stty sane
reboot -f
"""


def is_program(path):
    with open(path, "rb") as file:
        return file.read(4) == b"\x7fELF"


def compiled_jobs(build):
    """Maps each test's name to its script, its time limit and its build targets."""
    def introspect(what):
        return json.loads((build / "meson-info" / f"intro-{what}.json").read_text())

    outputs = {target["id"]: target["filename"] for target in introspect("targets")}
    jobs, turns = {}, {}
    for test in introspect("tests"):
        command = [str(build / word) if "/" in word else word for word in test["cmd"]]
        targets = [Path(name) for key in test["depends"] for name in outputs[key]]
        programs = [Path(word) for word in command if "/" in word]
        suites = {suite.rpartition(":")[2] for suite in test["suite"]}
        left_out = suites & LEFT_OUT_SUITES or LEFT_OUT.fullmatch(test["name"])
        stem, _, mechanism = test["name"].rpartition("-")
        if mechanism in MECHANISMS and not suites & EVERY_MECHANISM and not left_out:
            left_out = MECHANISMS[turns.setdefault(stem, len(turns)) % len(MECHANISMS)] != mechanism
        if set(programs) <= set(targets) and not left_out:
            settings = [f"{name}={value}" for name, value in test["env"].items() if name != "PATH"]
            script = "exec " + shlex.join(["env", f"TEST_TIME_FACTOR={TIMEOUT_FACTOR}", *settings,
                                           *command])
            jobs[test["name"]] = (script, test["timeout"] * TIMEOUT_FACTOR, targets)
    return jobs


def redis_job(build, call):
    library = build / "libtier/libtier.so"
    script = (f"set -e\nBUILD={shlex.quote(str(build))} RECORDS=/records\n"
              f"LIBTIER={shlex.quote(str(library))}\n"
              + "".join((HERE / name).read_text()
                        for name in ["checks.sh", "server.sh", "arm64.sh"]) + call)
    names = ["bench/programs/load", "tests/under", "libtier/cli/tier", "tests/heap/edges-glibc"]
    return script, 600, [library.resolve(), *(build / name for name in names)]


def pack(build, sysroot, jobs, work):
    root = work / "root"

    def add(source, name):
        target = root / str(name).lstrip("/")
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.is_symlink() and "/" not in os.readlink(source):
            target.symlink_to(os.readlink(source))
        else:
            shutil.copy(source, target)

    for directory in ["dev", "etc", "jobs", "proc", "sys", "tmp", "usr/include", "var/tmp"]:
        (root / directory).mkdir(parents=True)
    for pattern in ["lib/ld-*", "lib/aarch64-linux-gnu/*.so.*", "usr/lib/aarch64-linux-gnu/*.so.*",
                    "bin/busybox", "usr/bin/redis-cli"]:
        for path in sysroot.glob(pattern):
            add(path, path.relative_to(sysroot))
    add(sysroot / "usr/bin/redis-check-rdb", "usr/bin/redis-server")
    wanted = {build / "tests/mechanism"}.union(*(targets for _, _, targets in jobs.values()))
    for path in wanted.union(build.rglob("*.so"), build.rglob("*.so.*")):
        if path.is_file() and is_program(path):
            add(path, path)
    write_records(root / "records")
    for name, (script, _, _) in jobs.items():
        (root / "jobs" / name).write_text(script)
    (root / "list").write_text("".join(f"{name} {job[1]}\n" for name, job in jobs.items()))
    (root / "etc/passwd").write_text("root:x:0:0::/:/bin/sh\nnobody:x:65534:65534::/:\n")
    (root / "init").write_text(INIT)
    (root / "init").chmod(0o755)
    names = b"".join(bytes(path.relative_to(root)) + b"\0" for path in sorted(root.rglob("*")))
    subprocess.run([tool("cpio", "cpio"), "--create", "--format=newc", "--null", "--quiet",
                    "--owner=0:0", "-O", work / "initrd"], input=names, cwd=root, check=True)


def run_in_guest(build, sysroot, kernel, jobs):
    """Returns each job's verdict."""
    verdicts = dict.fromkeys(jobs, "not finished")
    with tempfile.TemporaryDirectory() as work:
        pack(build, sysroot, jobs, Path(work))
        # The architecture's own algorithm for pointer authentication is very slow to emulate.
        command = ["timeout", "--foreground", str(sum(job[1] for job in jobs.values())),
                   tool("qemu-system-aarch64", "qemu-system-arm"), "-machine", "virt",
                   "-accel", "tcg", "-cpu", "max,pauth-impdef=on", "-smp", "2", "-m", "4096",
                   "-nodefaults", "-display", "none", "-no-reboot", "-serial", "stdio",
                   "-kernel", kernel, "-initrd", f"{work}/initrd", "-append",
                   "console=ttyAMA0 loglevel=3 panic=-1 mitigations=off cryptomgr.notests"]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                              text=True, errors="replace") as guest:
            for line in guest.stdout:
                if ended := re.search(r"@ (\S+) (\d+) (\d+)$", line):
                    name, status, seconds = ended.groups()
                    verdicts[name] = {"0": "ok", "77": "skipped"}.get(status, "FAILED")
                    line = f"{verdicts[name]}, {seconds} s: {name}\n"
                print(line, end="", flush=True)
    return verdicts


def main(build, sysroot, kernel, large_page_kernel, *names):
    build, sysroot = Path(build).resolve(), Path(sysroot)
    subprocess.run(["ninja", "-C", build, "build.ninja"], stdout=subprocess.DEVNULL, check=True)
    jobs = {f"idle-redis-{name}": redis_job(build, f"idle_redis_shrinks {name}")
            for name in MECHANISMS}
    jobs |= compiled_jobs(build)
    jobs["large-pages"] = redis_job(build, "large_pages_leave_redis_alone")
    if unknown := set(names) - set(jobs) - {"--quick"}:
        sys.exit(f"There is no test named {', '.join(sorted(unknown))}")
    jobs = {name: job for name, job in jobs.items()
            if not names or name in names or ("--quick" in names and QUICK.fullmatch(name))}
    targets = {os.path.relpath(path, build) for job in jobs.values() for path in job[2]}
    subprocess.run(["ninja", "-C", build, "--quiet", *sorted(targets)], check=True)

    verdicts = {}
    if large := jobs.pop("large-pages", None):
        verdicts |= run_in_guest(build, sysroot, large_page_kernel, {"large-pages": large})
    if jobs:
        verdicts |= run_in_guest(build, sysroot, kernel, jobs)
    bad = [name for name, verdict in verdicts.items() if verdict not in ("ok", "skipped")]
    counts = list(verdicts.values())
    print(f"arm64: {counts.count('ok')} passed, {len(bad)} failed, "
          f"{counts.count('skipped')} skipped", *bad)
    return bool(bad)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) > 4 else __doc__)
