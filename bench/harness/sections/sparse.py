"""A heap that spans 1 TiB: how many of its cold pages leave, and what it costs once idle."""

import os
import time
from array import array
from contextlib import ExitStack

from ..context import Context, counters
from ..process import MIB, PAGE_BYTES, Process

# There are more stretches than the mappings that a process may have by default.
STRETCHES, STRETCH_MIB, PAGES = 65_536, 16, 2

# The wait ends sooner once no process has more than this share of its pages left.
SECONDS, DONE_SHARE = 120, 0.01
LOOK_EVERY_S, WATCH_S = 3, 10
PRESENT_BIT = 63


def resident_share(process: Process, address: int, stretches: int) -> float:
    """By the kernel's page tables."""
    entries = array("Q")
    with open(f"/proc/{process.child.pid}/pagemap", "rb", buffering=0) as pagemap:
        for stretch in range(stretches):
            page = (address + stretch * STRETCH_MIB * MIB) // PAGE_BYTES
            entries.frombytes(os.pread(pagemap.fileno(), PAGES * entries.itemsize,
                                       page * entries.itemsize))
    return sum(entry >> PRESENT_BIT for entry in entries) / len(entries)


def run(context: Context) -> None:
    stretches = context.sized(STRETCHES)
    command = [context.build.program("sparse"), context.build.records, stretches, STRETCH_MIB,
               PAGES]
    with ExitStack() as stack:
        arms = {arm.name: stack.enter_context(Process(context.build, command, arm.settings))
                for arm in context.tiered_arms()}
        addresses = {name: arm.ask("fill")["address"] for name, arm in arms.items()}

        def left() -> dict[str, float]:
            return {name: resident_share(arm, addresses[name], stretches)
                    for name, arm in arms.items()}

        start_s = time.monotonic()
        for _ in context.progress.steps(context.duration_s(SECONDS) // LOOK_EVERY_S, "go cold"):
            time.sleep(LOOK_EVERY_S)
            if max(left().values()) <= DONE_SHARE:
                break
        waited_s = time.monotonic() - start_s

        before = {name: (arm.cpu_ns(), arm.running_s()) for name, arm in arms.items()}
        context.progress.wait(context.timed(WATCH_S), "watch the idle process")
        cpu = {name: (arm.cpu_ns() - before[name][0]) / 1e9 / (arm.running_s() - before[name][1])
               for name, arm in arms.items()}
        rows = {name: {"span_bytes": stretches * STRETCH_MIB * MIB, "waited_s": waited_s,
                       "data_bytes": stretches * PAGES * PAGE_BYTES, "hidden_ratio": 1 - share,
                       "anonymous_bytes": arms[name].memory_bytes("RssAnon"),
                       "cpu_ratio": cpu[name], "counters": counters(arms[name])}
                for name, share in left().items()}
        for name, arm in arms.items():
            arm.ask("verify")
            context.record("sparse", {"arm": name}, rows[name])
