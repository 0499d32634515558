"""Runs the papers' experiments once on a real second node, small and short, in a guest.

    papers.py BUILD_DIRECTORY

Times in a guest mean nothing. This shows that every case works with `bench/run --slow-node`, and
that the kernel puts pages on that node.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from guest import EXIT_SKIP, Guest, Unavailable, fetch_kernel, tool

SOURCE = Path(__file__).resolve().parents[2]
PYTHON = Path("/usr/bin/python3")
RECORDS_BYTES = 2 << 20
TIMEOUT_S = 3000

# The guest has no matplotlib, so this calls the section and draws nothing.
DRIVER = """
import re
from pathlib import Path
from harness import papers
from harness.context import Context
from harness.process import Build
from harness.results import Results

def pages_put_on_node_1():
    numastat = Path("/sys/devices/system/node/node1/numastat").read_text()
    return int(re.search(r"numa_hit (\\d+)", numastat)[1])

results = Results(Path("/tmp/results.json"))
for name, run in papers.PAPERS.items():
    before = pages_put_on_node_1()
    run(Context(Build(Path("/tmp/build")), results, ["mprotect"], [], [], False, 1 / 16, 0.1, {},
                "", slow_node=1))
    print(name, "put", pages_put_on_node_1() - before, "pages on node 1")
    assert pages_put_on_node_1() > before + 100
assert {row["memory"] for row in results.rows("papers")} == {"node 1"}
"""


def python_files():
    library = Path(subprocess.check_output(
        [PYTHON, "-c", "import sysconfig; print(sysconfig.get_path('stdlib'))"], text=True).strip())
    wanted = ["*.py", "lib-dynload/*.so", *(f"{package}/*.py" for package in (
        "collections", "concurrent", "concurrent/futures", "ctypes", "encodings", "importlib",
        "json", "logging", "re", "urllib"))]
    return [PYTHON, *(file for pattern in wanted for file in library.glob(pattern)
                      if file.exists())]


def main():
    build = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as work:
        records, driver = Path(work) / "records.jsonl", Path(work) / "driver.py"
        subprocess.run([sys.executable, SOURCE / "bench/harness/records.py", records], check=True)
        with records.open("rb") as file:
            lines = file.readlines(RECORDS_BYTES)
        records.write_bytes(b"".join(lines))
        driver.write_text(DRIVER)
        programs = ["clock.so", "graph", "load", "migrate", "placement"]
        script = f"""set -e
            echo always >/sys/kernel/mm/transparent_hugepage/enabled
            mkdir -p build/bench
            ln -s {build}/libtier build
            ln -s {build}/bench/programs {records} build/bench
            export LD_LIBRARY_PATH={build}/libtier PYTHONPATH={SOURCE}/bench USER=root
            {PYTHON} -u {driver}"""
        try:
            files = [records, driver, *python_files(), *SOURCE.glob("bench/harness/**/*.py"),
                     *(build / "bench/programs" / name for name in programs),
                     build / "libtier/libtier.so", build / "libtier/libtier.so.0",
                     build / "libtier/cli/tier",
                     Path(tool("redis-server", "redis-server")),
                     Path(tool("memcached", "memcached")),
                     Path(tool("liblinear-train", "liblinear-tools"))]
            outcome = Guest(fetch_kernel("6.12"), files).run(script, TIMEOUT_S)
        except Unavailable as reason:
            print(f"skipped: {reason}")
            return EXIT_SKIP
    print(outcome.output if outcome.status is not None else outcome.output + outcome.console)
    return 1 if outcome.status is None else outcome.status


if __name__ == "__main__":
    sys.exit(main())
