"""Runs life.c once for each call that libtier makes in it, with that call failing.

A first run finds the call sites (see inject.c). Each later run must end with the right bytes, or
in a death that docs/failures.md lists. Start it with tests/support/under, as meson does.
"""

import argparse
import collections
import ctypes
import os
import re
import resource
import select
import shlex
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

MANUAL = Path(__file__).resolve().parents[2] / "docs/failures.md"
EXIT_SKIP = 77
HANG_S = 30
MODES = ["once", "site", "call"]
LAST_WORDS = "Stopping, so that the program sees no wrong data"

OTHER_CALLS = {-1: "mem_alloc", -2: "mem_map", -3: "clone"}
USERFAULTFD_REQUESTS = {0xAA00: "UFFDIO_REGISTER", 0xAA01: "UFFDIO_UNREGISTER",
                        0xAA02: "UFFDIO_WAKE", 0xAA03: "UFFDIO_COPY", 0xAA04: "UFFDIO_ZEROPAGE",
                        0xAA05: "UFFDIO_MOVE", 0xAA06: "UFFDIO_WRITEPROTECT", 0xAA3F: "UFFDIO_API"}

libseccomp = ctypes.CDLL("libseccomp.so.2")
libseccomp.seccomp_syscall_resolve_num_arch.restype = ctypes.c_char_p


@dataclass(frozen=True)
class Life:
    name: str
    arguments: list
    settings: dict


def lives(directory):
    """Each is run only for the sites that the earlier ones lack, so the cheapest comes first."""
    return [
        Life("plain", ["32"], {"TIER_TIERS": "ram,lz4/zbud,zstd"}),
        Life("file", ["64"], {"TIER_TIERS": f"ram,deflate-1/z3fold,lz4/file@{directory}:512K"}),
        Life("dictionary", ["256", "4096"], {"TIER_TIERS": "ram,lz4,zstd"}),
    ]


@dataclass(frozen=True)
class Site:
    name: str
    offsets: list
    life: Life

    @property
    def call(self):
        number, request = self.name.split(":")[:2]
        if int(number) in OTHER_CALLS:
            return OTHER_CALLS[int(number)]
        call = libseccomp.seccomp_syscall_resolve_num_arch(0, int(number))
        if call == b"ioctl":
            return USERFAULTFD_REQUESTS.get(int(request, 16) & 0xFFFF, "ioctl")
        return call.decode() if call else number


@dataclass(frozen=True)
class Outcome:
    status: int | None  # None after a hang
    errors: str
    log: list
    command: str


def run(options, life, fault):
    variables = {"TIER_HEAP": "all", "TIER_POLICY": "static", **life.settings,
                 "FAULT_DEPTH": str(options.depth), **fault}
    command = [str(options.life), *life.arguments]
    with tempfile.NamedTemporaryFile("r") as log, tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(command, env={**os.environ, **variables, "FAULT_LOG": log.name},
                                   stdout=errors, stderr=errors, start_new_session=True)
        ended = os.pidfd_open(process.pid)
        hung = not select.select([ended], [], [], options.patience)[0]
        os.close(ended)
        os.killpg(process.pid, signal.SIGKILL)
        status = process.wait()
        errors.seek(0)
        return Outcome(None if hung else status, errors.read(), log.read().splitlines(),
                       shlex.join([f"{name}={value}" for name, value in variables.items()]
                                  + ["under", options.mechanism, *command]))


def find_sites(options, directory):
    sites = {}
    for life in lives(directory):
        outcome = run(options, life, {})
        if outcome.status == EXIT_SKIP:
            print(outcome.errors, end="")
            sys.exit(EXIT_SKIP)
        if outcome.status == 1 and "cannot open the file tier" in outcome.errors:
            print(f"skipped the life with a file tier: {outcome.errors}")
            continue
        if outcome.status != 0 or not outcome.log:
            sys.exit(f"With no failure, {outcome.command}\nended with {outcome.status}:\n"
                     + outcome.errors)
        for name, *offsets in map(str.split, outcome.log):
            sites.setdefault(name, Site(name, offsets, life))
    return list(sites.values())


def fatal_calls(mechanism):
    """The rows of the manual's table of deaths: | `CALL` | `MECHANISM`, ... | why |"""
    section = MANUAL.read_text().split("## When the process must stop")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \| (.*?) \|", section, re.M)
    return {call for calls, mechanisms in rows if f"`{mechanism}`" in mechanisms
            for call in re.findall(r"`(\w+)`", calls)}


def judge(site, mode, outcome, fatal):
    if outcome.status is None:
        return "FAILED: hung"
    if outcome.status == 0:
        return "right bytes" if outcome.log else "not reached"
    if (outcome.status == -signal.SIGABRT and LAST_WORDS in outcome.errors and mode != "once"
            and site.call in fatal):
        return f"listed death by {site.call}"
    if outcome.status < 0:
        return f"FAILED: {signal.Signals(-outcome.status).name}"
    return f"FAILED: exit status {outcome.status}"


def describe(options, site):
    """A return address belongs to the line after its call, so this looks one byte earlier."""
    addresses = [f"{int(offset, 16) - 1:x}" for offset in site.offsets]
    lines = subprocess.run(["addr2line", "-fips", "-e", options.library, *addresses],
                           stdin=subprocess.DEVNULL, capture_output=True, text=True,
                           check=True).stdout
    return " < ".join(f"{function} ({place})"
                      for function, place in re.findall(r"(\S+) at (\S+)", lines))


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("life", type=Path)
    parser.add_argument("library", type=Path)
    parser.add_argument("--depth", type=int, default=3, help="callers that tell sites apart")
    parser.add_argument("--call", help="fail only this call, such as mmap or UFFDIO_COPY")
    parser.add_argument("--mode", choices=MODES, help="fail only in this way")
    parser.add_argument("--patience", type=float, default=HANG_S, help="seconds until a hang")
    parser.add_argument("--jobs", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--verbose", action="store_true", help="describe every run")
    options = parser.parse_args()
    options.mechanism = os.environ["TEST_MECHANISM"]
    return options


def main():
    options = parse_options()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    fatal = fatal_calls(options.mechanism)
    sites = [site for site in find_sites(options, options.life.resolve().parent)
             if options.call in (None, site.call)]
    cases = [(site, mode) for site in sites for mode in MODES if options.mode in (None, mode)]
    verdicts = collections.Counter()

    def run_case(case):
        return run(options, case[0].life, {"FAULT_SITE": case[0].name, "FAULT_MODE": case[1]})

    with ThreadPoolExecutor(options.jobs) as pool:
        for (site, mode), outcome in zip(cases, pool.map(run_case, cases)):
            verdict = judge(site, mode, outcome, fatal)
            verdicts[verdict] += 1
            if options.verbose or verdict.startswith("FAILED"):
                print(f"{verdict}, with {site.call} failing ({mode}) in {describe(options, site)}",
                      *outcome.errors.splitlines()[-5:], outcome.command, sep="\n    ", flush=True)
    print(f"{len(sites)} sites, {len(cases)} runs under {options.mechanism}")
    for verdict, count in verdicts.most_common():
        print(f"{count:6} {verdict}")
    # Only sites in libtier's own threads depend on timing, and they are few.
    if verdicts["not reached"] * 2 >= len(cases):
        sys.exit("Most runs did not reach their site, so the injection does not work.")
    return any(verdict.startswith("FAILED") for verdict in verdicts)


if __name__ == "__main__":
    sys.exit(main())
