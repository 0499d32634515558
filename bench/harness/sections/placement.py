"""Whether hot pages reach the fast node, and what that does to a program's speed.

Without a slow node the program itself waits for a stated time at each load from outside tier 0. The
result is then emulated, though libtier's costs in it are real.
"""

from collections.abc import Sequence
from contextlib import ExitStack

from ..context import Context, counters
from ..process import Json, Process
from ..turns import TURN_MS, compare, rate, take_turns

# Each is a pattern of bench/programs/placement.c, and the exponent for those that take one.
CASES = {"zipf-0.9": ("zipf", 0.9), "zipf-0.7": ("zipf", 0.7), "zipf-1.2": ("zipf", 1.2)} | {
    name: (name, 0) for name in ("uniform", "gaussian", "fitting", "lru-favor", "lfu-favor")}
QUICK_CASES = ["zipf-0.9"]
POLICIES = ["auto", "nomad", "multiclock", "lru", "lfu", "random", "amp", "waterfall", "analytical"]

ALL_FAST, FIRST_TOUCH = "all-fast", "first-touch"

# Added to each load from outside tier 0. The paper on AMP gives 346 ns for a load from Optane.
CXL, PERSISTENT = "emulated CXL", "emulated persistent memory"
DELAYS_NS = {CXL: 200, PERSISTENT: 350}

MIB, SECONDS = 256, 90
SETTLING_SHARE = 0.8
STEP_MS = 2000


def fast_share(turns: Sequence[Json]) -> float:
    return float(1 - sum(turn["slow"] for turn in turns)
                 / sum(turn["operations"] for turn in turns))


def size_mib(context: Context) -> int:
    return max(context.sized(MIB) // 4 * 4, 32)


def start(context: Context, stack: ExitStack, case: str, engine: str, policy: str) -> Process:
    """Every tiered arm starts from first-touch placement, and is left stopped."""
    mib = size_mib(context)
    tiers = "ram,ram" if context.slow_node is None else f"ram@0,ram@{context.slow_node}"
    settings = None if policy == ALL_FAST else context.settings(
        engine, policy="static" if policy == FIRST_TOUCH else policy, tiers=tiers,
        fast=f"{mib // 4}M")
    command = [context.build.program("placement"), "untiered" if settings is None else "tiered",
               mib, *CASES[case]]
    process = stack.enter_context(Process(context.build, command, settings, linked=True))
    with process.turn():
        process.ask("place")
    return process


def settle(context: Context, case: str, arms: dict[str, Process], seconds: float,
           delay_ns: int) -> dict[str, list[float]]:
    """Runs the arms at once. Returns each one's share of loads from tier 0, step by step."""
    shares: dict[str, list[float]] = {name: [] for name in arms}
    for arm in arms.values():
        arm.resume()
    for step in range(1, max(1, round(seconds * 1000 / STEP_MS)) + 1):
        for arm in arms.values():
            arm.send("run", STEP_MS, delay_ns)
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
    delays = DELAYS_NS if context.slow_node is None else {f"node {context.slow_node}": 0}
    policies = context.policies or (POLICIES[:2] if context.quick else POLICIES)
    labels = {name: (context.engines[0], name) for name in (ALL_FAST, FIRST_TOUCH)}
    moving = {f"{policy} {engine}": (engine, policy)
              for policy in policies for engine in context.engines}
    seconds = context.duration_s(SECONDS)
    with ExitStack() as stack:
        arms = {name: start(context, stack, case, *label)
                for name, label in (labels | moving).items()}
        with arms[ALL_FAST].turn() as arm:
            best = arm.ask("best")["best_share"]
        series: dict[str, list[float]] = {}
        for at in range(0, len(moving), context.together):
            group = {name: arms[name] for name in list(moving)[at:at + context.together]}
            series |= settle(context, case, group, seconds * SETTLING_SHARE, min(delays.values()))

        # The delays take turns too, so that each sees every phase of a pattern that moves.
        order = list(delays.values())
        rounds = max(len(order), round(seconds * (1 - SETTLING_SHARE) * 1000 / TURN_MS))
        # The baselines learn nothing and have not run yet. So that they do not see only the start
        # of a pattern that moves, which favours first touch, they go through all of it.
        for name in labels:
            with arms[name].turn() as arm:
                arm.ask("cycle", rounds * TURN_MS)
        turns = take_turns(arms, context.progress.steps(rounds, f"measure {case}"),
                           lambda arm, number: arm.ask("run", TURN_MS, order[number % len(order)]))
        for name, (engine, policy) in (labels | moving).items():
            with arms[name].turn() as arm:
                stat = counters(arm)
            for number, memory in enumerate(delays):
                own, first_touch, all_fast = (turns[each][number::len(order)]
                                              for each in (name, FIRST_TOUCH, ALL_FAST))
                context.record("placement", {
                    "case": case, "memory": memory, "policy": policy,
                    "arm": engine if name in moving else "",
                }, compare(own, first_touch) | {
                    "all_fast_ratio": rate(own) / rate(all_fast), "fast_share": fast_share(own),
                    "best_share": best, "of_best_ratio": fast_share(own) / best,
                    "mib": size_mib(context), "seconds": seconds, "series": series.get(name, []),
                    "counters": stat})


def run(context: Context) -> None:
    for case in context.chosen(CASES, QUICK_CASES if context.quick else None):
        measure(context, case)
