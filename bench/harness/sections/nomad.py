"""Nomad's micro-benchmark on two `ram` tiers.

On a machine with one node both tiers are equally fast, so this emulates the cost of migrating, and
nothing of its benefit.
"""

from contextlib import ExitStack
from itertools import product

from ..context import Context, counters
from ..process import PAGE_BYTES, Process
from ..turns import TURN_MS, rate, take_turns

# The paper's sizes in GB, as (total, working set). Its fast node has 16, but the system takes
# enough of that for the medium working set to thrash; a cap of 13 does the same.
CASES = {"small": (20, 10), "medium": (27, 13.5), "large": (27, 27)}
FAST = 13
MIB_PER_GB = 16

BASELINE = "blocking"
FULL = "transactional+shadow"
MODES = {
    BASELINE: {"migration": "blocking", "shadow": "off"},
    "transactional": {"migration": "transactional", "shadow": "off"},
    FULL: {"migration": "transactional", "shadow": "on"},
}

# Sizes are a sixty-fourth of the paper's, so passes come sooner too.
INTERVAL = "100ms"
ROUNDS_PER_PHASE = 18


def measure(context: Context, case: str, access: str, engine: str) -> None:
    total, working, fast = (round(size * context.sized(MIB_PER_GB))
                            for size in (*CASES[case], FAST))
    command = [context.build.program("migrate"), total, working, fast]
    with ExitStack() as stack:
        arms = {}
        for mode, choices in MODES.items():
            settings = context.settings(engine, policy="nomad", tiers="ram,ram", fast=f"{fast}M",
                                        interval=INTERVAL, **choices)
            arms[mode] = stack.enter_context(Process(context.build, command, settings, linked=True))
            with arms[mode].turn() as arm:
                arm.ask("place")

        # The first third is the migration in progress, and the last is the stable state.
        phase = context.timed(ROUNDS_PER_PHASE)
        rounds = context.progress.steps(3 * phase, f"{case} {access} {engine}")
        turns = take_turns(arms, rounds, lambda arm, _: arm.ask(access, TURN_MS))
        for mode, arm in arms.items():
            arm.resume()
            row = {"counters": counters(arm)}
            arm.stop()
            rates = {}
            for name, part in {"migrating": slice(phase), "stable": slice(-phase, None)}.items():
                rates[f"{name}_bytes_per_s"] = rate(turns[mode][part]) * PAGE_BYTES
                rates[f"{name}_ratio"] = rate(turns[mode][part]) / rate(turns[BASELINE][part])
            context.record("nomad", {"case": case, "access": access, "arm": engine, "mode": mode},
                           rates | row)


def run(context: Context) -> None:
    cases = ["medium"] if context.quick else list(CASES)
    for case, access, engine in product(cases, ["read", "write"], context.engines):
        measure(context, case, access, engine)
