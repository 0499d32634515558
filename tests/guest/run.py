"""Runs one part of the guest suite on one kernel and mechanism.

    run.py BUILD_DIRECTORY SERIES MECHANISM PART [TEXT]

SERIES may also be an exact release. With TEXT, only the checks whose command holds it are run.
"""

import json
import random
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from guest import EXIT_SKIP, Guest, Unavailable, fetch_kernel, tool

HERE = Path(__file__).resolve().parent
RECORDS_SCRIPT = HERE.parents[1] / "bench/harness/records.py"
RECORDS_BYTES = 8 << 20
TIMEOUT_S = 800

# This check saves half a gigabyte, and reads nearly every value of it from an emulated disk.
LONG_CHECK = "loads_and_saves_five_times_the_limit"
LONG_TIMEOUT_S = 3000

# The host's other tests take long to emulate, and add little to placement.sh.
KERNEL_DEPENDENT = ["huge", "races", "torture-default"]

# Emulation is tens of times slower, and the host's passes and cap would take up a whole CPU.
EMULATED_PACE = {"TIER_INTERVAL": "250ms", "TIER_FAST": "12M"}


def placement(build, mechanism, work):
    """The nodes are small, so that filling them takes little time."""
    files = [build / "tests/guest" / name for name in ["placement", "migration"]]
    return (HERE / "placement.sh").read_text(), dict(files=files, fast_mib=192, slow_mib=64)


def write_records(records):
    if subprocess.run([sys.executable, RECORDS_SCRIPT, records]).returncode:
        raise Unavailable("there is no package index to take records from")
    with records.open("rb") as file:
        lines = file.readlines(RECORDS_BYTES)
    records.write_bytes(b"".join(lines))


def server_script(name, records, library):
    return (f"RECORDS={shlex.quote(str(records))} LIBTIER={shlex.quote(str(library))}\n"
            + (HERE / "server.sh").read_text() + (HERE / name).read_text())


def redis(build, mechanism, work):
    records = work / "records"
    write_records(records)
    library = build / "libtier/libtier.so"
    server = Path(tool("redis-server", "redis-server"))
    script = server_script("redis.sh", records, library)
    return script, dict(files=[records, library, server, build / "bench/programs/load"])


def is_wanted(test, name, mechanism):
    """TEST_HIDE imitates an older kernel, and here there is a real one."""
    engine = "uffd" if mechanism == "uffd" else "mprotect"
    return (test["name"].startswith(name) and "TEST_HIDE" not in test["env"]
            and (test["cmd"][1:2] == [mechanism] or test["env"].get("TIER_ENGINE") == engine))


def runtime(build, mechanism, work):
    """The host's tests of the running library, as meson would start them."""
    listed = json.loads((build / "meson-info/intro-tests.json").read_text())
    lines, files = [], []
    for name in KERNEL_DEPENDENT:
        tests = [test for test in listed if is_wanted(test, name, mechanism)]
        if not tests:
            sys.exit(f"meson lists no test {name} under {mechanism}")
        for test in tests:
            variables = [f"{variable}={EMULATED_PACE.get(variable, value)}"
                         for variable, value in test["env"].items() if variable.startswith("TIER_")]
            program, *arguments = test["cmd"][2:] or test["cmd"]
            files.append(build / program)
            lines.append(shlex.join(["check", "env", *variables, str(files[-1]), *arguments]))
    return "\n".join(lines), dict(files=files, slow_mib=0)


def reclaim(build, mechanism, work):
    files = [build / name for name in ["tests/guest/reclaim", "tests/guest/in_flight",
                                       "tests/system/torture", "libtier/cli/tier"]]
    return (HERE / "reclaim.sh").read_text(), dict(files=files, slow_mib=0, zram=True, nfs=True)


def account(build, mechanism, work):
    files = [build / "tests/guest/account"]
    return (HERE / "account.sh").read_text(), dict(files=files, slow_mib=0)


def make_disk(image, mib):
    subprocess.run([tool("mkfs.ext4", "e2fsprogs"), "-q", "-b", "4096", "-m", "0", image,
                    f"{mib}M"], stdout=subprocess.DEVNULL, check=True)
    return image


def file_tier(build, mechanism, work):
    """No codec can shorten the values, as if the client had compressed them."""
    source, letters = random.Random(1), range(ord(" "), 256)
    records, library = work / "records", build / "libtier/libtier.so"
    records.write_bytes(b"".join(bytes(source.choices(letters, k=4080)) + b"\n"
                                 for _ in range(512)))
    script = server_script("file.sh", records, library)
    files = [records, library, build / "bench/programs/load",
             Path(tool("redis-server", "redis-server")), Path(tool("redis-cli", "redis-tools"))]
    return script, dict(files=files, fast_mib=512, slow_mib=0,
                        disks=[make_disk(work / "large", 2048), make_disk(work / "small", 16)])


def crowd(build, mechanism, work):
    """More CPUs than there are fault handlers, and four threads for each."""
    torture = build / "tests/guest/crowded-torture"
    script = ("export TIER_HEAP=all TIER_FAST=768M TIER_INTERVAL=250ms\n"
              f"check expect $(nproc) = 16\ncheck {shlex.quote(str(torture))}")
    return script, dict(files=[torture], fast_mib=4096, slow_mib=0, cpus=16)


def main():
    build, series, mechanism, name = Path(sys.argv[1]).resolve(), *sys.argv[2:5]
    only = "".join(sys.argv[5:])
    part = {"placement": placement, "redis": redis, "runtime": runtime, "reclaim": reclaim,
            "file": file_tier, "crowd": crowd, "account": account}[name]
    try:
        with tempfile.TemporaryDirectory() as work:
            tool("qemu-system-x86_64", "qemu-system-x86")
            kernel = fetch_kernel(series)
            checks, machine = part(build, mechanism, Path(work))
            under = build / "tests/under"
            machine["files"] += [under, build / "tests/mechanism"]
            script = "\n".join([f"export BUILD={shlex.quote(str(build))}",
                                f"ONLY={shlex.quote(only)}", (HERE / "checks.sh").read_text(),
                                checks, "finish"])
            script = shlex.join([str(under), mechanism, "sh", "-c", script])
            is_long = LONG_CHECK in checks and only in LONG_CHECK
            outcome = Guest(kernel, **machine).run(script, LONG_TIMEOUT_S if is_long else TIMEOUT_S)
    except Unavailable as reason:
        print(f"skipped: {reason}")
        return EXIT_SKIP
    print(kernel.release, outcome.output, sep="\n")
    if outcome.status != 0:
        print("The kernel's last words:", *outcome.console.splitlines()[-30:], sep="\n")
    return 1 if outcome.status is None else outcome.status


if __name__ == "__main__":
    sys.exit(main())
