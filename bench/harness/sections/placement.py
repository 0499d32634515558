"""Whether hot pages reach the fast node, and what that does to a program's speed.

Without a slow node the result is emulated, though libtier's costs in it are real.
"""

from collections.abc import Sequence
from contextlib import ExitStack

from .. import slow_memory
from ..context import Context, counters
from ..process import Json, Process
from ..slow_memory import CXL, OPTANE, SlowMemory
from ..turns import TURN_MS, compare, rate, take_turns

# Each is a pattern of bench/programs/placement.c, and the exponent for those that take one.
CASES = {"zipf-0.9": ("zipf", 0.9), "zipf-0.7": ("zipf", 0.7), "zipf-1.2": ("zipf", 1.2)} | {
    name: (name, 0) for name in ("uniform", "gaussian", "fitting", "lru-favor", "lfu-favor")}
QUICK_CASES = ["zipf-0.9"]
POLICIES = ["auto", "nomad", "multiclock", "lru", "lfu", "random", "amp", "waterfall", "analytical",
            "tpp"]

ALL_FAST, FIRST_TOUCH = "all-fast", "first-touch"

MIB, PARTS, SECONDS = 256, 4, 90
SETTLING_SHARE = 0.8
STEP_MS = 2000


def fast_share(turns: Sequence[Json]) -> float:
    return float(1 - sum(turn["slow"] for turn in turns)
                 / sum(turn["operations"] for turn in turns))


def size_mib(context: Context) -> int:
    return max(context.sized(MIB) // 8 * 8, 32)


def start(context: Context, stack: ExitStack, case: str, memory: SlowMemory, engine: str,
          policy: str) -> Process:
    """Every arm starts from first-touch placement, and is left stopped."""
    mib, parts = size_mib(context), 1 if policy == ALL_FAST else PARTS
    settings = context.settings(engine, tiers=memory.tiers(), fast=f"{mib // parts}M", heap="api",
                                policy="static" if policy in (ALL_FAST, FIRST_TOUCH) else policy)
    command = [context.build.program("placement"), mib, PARTS, *CASES[case]]
    process = stack.enter_context(Process(context.build, command, settings, linked=True,
                                          variables=memory.variables()))
    with process.turn():
        process.ask("place", parts)
    return process


def settle(context: Context, case: str, arms: dict[str, Process],
           seconds: float) -> dict[str, list[float]]:
    """Runs the arms at once. Returns each one's share of loads from tier 0, step by step."""
    shares: dict[str, list[float]] = {name: [] for name in arms}
    for arm in arms.values():
        arm.resume()
    for step in range(1, max(1, round(seconds * 1000 / STEP_MS)) + 1):
        for arm in arms.values():
            arm.send("run", STEP_MS)
        for name, arm in arms.items():
            turn = arm.receive()
            shares[name].append(fast_share([turn]))
            context.progress.say(f"  {step * STEP_MS // 1000:4} s  {case}  {name:20} "
                                 f"{shares[name][-1]:6.1%} from tier 0  "
                                 f"{rate([turn]) / 1e6:5.1f} loads/µs")
    for arm in arms.values():
        arm.stop()
    return shares


def measure(context: Context, case: str) -> None:
    devices = [CXL, OPTANE] if context.slow_node is None else [CXL]
    policies = context.policies or (POLICIES[:2] if context.quick else POLICIES)
    labels = {name: (context.engines[0], name) for name in (ALL_FAST, FIRST_TOUCH)}
    moving = {f"{policy} {engine}": (engine, policy)
              for policy in policies for engine in context.engines}
    seconds = context.duration_s(SECONDS)
    with ExitStack() as stack:
        memories = {name: SlowMemory(context.build, context.slow_node, stack, CXL)
                    for name in labels | moving}
        arms = {name: start(context, stack, case, memories[name], *label)
                for name, label in (labels | moving).items()}
        with arms[ALL_FAST].turn() as arm:
            best = arm.ask("best")["best_share"]
        series: dict[str, list[float]] = {}
        for at in range(0, len(moving), context.together):
            group = {name: arms[name] for name in list(moving)[at:at + context.together]}
            series |= settle(context, case, group, seconds * SETTLING_SHARE)

        # The devices take turns too, so that each sees every phase of a pattern that moves.
        def work(arm: Process, number: int) -> Json:
            for memory in memories.values():
                memory.become(devices[number % len(devices)])
            return arm.ask("run", TURN_MS)

        rounds = max(len(devices), round(seconds * (1 - SETTLING_SHARE) * 1000 / TURN_MS))
        # The baselines learn nothing and have not run yet. So that they do not see only the start
        # of a pattern that moves, which favours first touch, they go through all of it.
        for name in labels:
            with arms[name].turn() as arm:
                arm.ask("cycle", rounds * TURN_MS)
        turns = take_turns(arms, context.progress.steps(rounds, f"measure {case}"), work)
        for name, (engine, policy) in (labels | moving).items():
            with arms[name].turn() as arm:
                stat = counters(arm)
            for number, device in enumerate(devices):
                own, first_touch, all_fast = (turns[each][number::len(devices)]
                                              for each in (name, FIRST_TOUCH, ALL_FAST))
                context.record("placement", {
                    "case": case, "memory": slow_memory.describe(context, device),
                    "policy": policy,
                    "arm": engine if name in moving else "",
                }, compare(own, first_touch) | {
                    "all_fast_ratio": rate(own) / rate(all_fast), "fast_share": fast_share(own),
                    "best_share": best, "of_best_ratio": fast_share(own) / best,
                    "mib": size_mib(context), "seconds": seconds, "series": series.get(name, []),
                    "counters": stat})


def run(context: Context) -> None:
    for case in context.chosen(CASES, QUICK_CASES if context.quick else None):
        measure(context, case)
