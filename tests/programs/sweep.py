"""Runs real programs with and without libtier, as root and not, and compares what they do.

Start it with tests/support/under, as meson and scripts/programs do. A program with a heap pauses
once it has filled it, and must then lose memory by the kernel's account.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
import traceback
from pathlib import Path

import daemons
import runtimes
import tools
from session import CATALOGUE, NOBODY, Session, Skip

assert daemons and runtimes and tools  # importing them fills the catalogue

EXIT_SKIP = 77


def run_once(program, user, library, settings, untiered_bytes=None):
    with Session(user, library, settings, untiered_bytes) as session:
        return program.work(session), session


def check(program, user, library):
    expected, untiered = run_once(program, user, None, {})
    assert expected, "the program gave no answer to compare"
    # A cap makes even a small program fault. The defaults are what users start with.
    capped = {"FAST": "8M" if untiered.heap_bytes else "1M", "INTERVAL": "50ms"}
    found, tiered = run_once(program, user, library, capped, untiered.heap_bytes)
    assert found == expected, f"{found!r:.200} instead of {expected!r:.200}\n{tiered.errors}"
    if program.quick and not untiered.heap_bytes:
        assert run_once(program, user, library, {})[0] == expected, "differs with default settings"
    warnings = {line.partition("] ")[2] for line in tiered.errors.splitlines()
                if line.startswith("libtier: ") and "`fast` wins" not in line}
    assert not program.warning or any(program.warning in line for line in warnings), warnings
    lost = f", heap {tiered.heap_bytes / untiered.heap_bytes:.2f}" if untiered.heap_bytes else ""
    return f"same{lost}" + "".join(f"; {line}" for line in sorted(warnings))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the programs that CI runs")
    parser.add_argument("library", type=Path)
    parser.add_argument("names", nargs="*")
    options = parser.parse_args()
    unknown = set(options.names) - {program.name for program in CATALOGUE}
    if unknown:
        parser.error(f"no such program: {', '.join(unknown)}")
    users = [0, NOBODY] if os.getuid() == 0 else [os.getuid()]
    verdicts = []
    with tempfile.TemporaryDirectory(prefix="libtier-") as directory:
        os.chmod(directory, 0o755)
        library = shutil.copy(options.library, f"{directory}/libtier.so")
        for program in CATALOGUE:
            if options.quick > program.quick or options.names and program.name not in options.names:
                continue
            for user in users:
                began = time.monotonic()
                try:
                    verdict = check(program, user, library)
                except Skip as reason:
                    verdict = f"skipped: {reason}"
                except Exception:
                    verdict = "FAILED\n" + traceback.format_exc(-2)
                verdicts.append(verdict)
                print(f"{program.name:12} {'user' if user else 'root'}"
                      f" {time.monotonic() - began:5.1f} s  {verdict}", flush=True)
    if any(verdict.startswith("FAILED") for verdict in verdicts):
        return 1
    return 0 if any(verdict.startswith("same") for verdict in verdicts) else EXIT_SKIP


if __name__ == "__main__":
    sys.exit(main())
